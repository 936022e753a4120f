version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - durationcheck
    - errorlint
    - gocognit
    - gocritic
    - intrange
    - misspell
    - nolintlint
    - revive
    - thelper
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    errcheck:
      exclude-functions:
        - (net.Conn).Close
    gocognit:
      min-complexity: 30
    gocritic:
      enabled-checks:
        # These two keep calls and unrelated assignments out of the head of an if.
        - initClause
        - ruleguard
      disabled-checks:
        - captLocal # a Lua state is called L
      settings:
        ruleguard:
          rules: ${base-path}/test/lint/rules.go
          failOn: all
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      enable-default-rules: true
      rules:
        # Errors are replies, worded and punctuated as Redis has them.
        - name: error-strings
          disabled: true
    thelper:
      tb:
        name: false
    staticcheck:
      checks: [all, -ST1005] # for the same reason

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

run:
  build-tags: [long]
  allow-parallel-runners: true
