package command

// A Category is a set of ACL categories.
type Category uint32

// The ACL categories, in Redis's order.
const (
	CatKeyspace Category = 1 << iota
	CatRead
	CatWrite
	CatSet
	CatSortedSet
	CatList
	CatHash
	CatString
	CatBitmap
	CatHyperLogLog
	CatGeo
	CatStream
	CatPubSub
	CatAdmin
	CatFast
	CatSlow
	CatBlocking
	CatDangerous
	CatConnection
	CatTransaction
	CatScripting
)

// impliedCategories returns the categories that follow from the flags.
func (c *Command) impliedCategories() Category {
	var implied Category
	for flag, category := range map[Flags]Category{
		Write:    CatWrite,
		Admin:    CatAdmin | CatDangerous,
		PubSub:   CatPubSub,
		Blocking: CatBlocking,
		Fast:     CatFast,
	} {
		if c.Is(flag) {
			implied |= category
		}
	}
	if c.Is(ReadOnly) && c.Categories&CatScripting == 0 {
		implied |= CatRead
	}
	if !c.Is(Fast) {
		implied |= CatSlow
	}
	return implied
}
