package rdb

import (
	"fmt"
	"io"
)

// A Writer writes a file, one record at a time, through a buffer of its own. After
// any error it writes no more, so that what it leaves cannot pass for a whole file.
type Writer struct {
	e  encoder
	db int // negative until one is selected
}

// NewWriter returns a Writer of a file to w.
func NewWriter(w io.Writer) *Writer {
	header := fmt.Appendf(nil, "%s%04d", magic, writtenVersion)
	return &Writer{e: encoder{out: w, buf: header}, db: -1}
}

// Write adds a record, and keeps no part of it. Keys may come in any order.
func (w *Writer) Write(record Record) error {
	if w.e.err == nil {
		record.write(w)
	}
	return w.e.err
}

// Close ends the file, and flushes it. It does not close the underlying writer.
func (w *Writer) Close() error {
	w.e.byte(opEOF)
	return w.e.finish()
}

func (a Aux) write(w *Writer) {
	w.e.byte(opAux)
	w.e.string(a.Name)
	w.e.string(a.Value)
}

func (f Function) write(w *Writer) {
	w.e.byte(opFunction)
	w.e.string(f.Source)
}

func (k Key) write(w *Writer) {
	e := &w.e
	if k.DB != w.db {
		w.db = k.DB
		e.byte(opSelectDB)
		e.length(uint64(k.DB))
	}
	if k.ExpireAt != 0 {
		e.byte(opExpireMillis)
		e.int64(k.ExpireAt)
	}
	if k.Idle != 0 {
		e.byte(opIdle)
		e.length(k.Idle)
	}
	if k.HasFreq {
		e.byte(opFreq)
		e.byte(k.Freq)
	}
	e.byte(k.Value.writtenType())
	e.string(k.Name)
	k.Value.encode(e)
	if e.err != nil {
		e.err = keyError(k, e.err)
	}
}
