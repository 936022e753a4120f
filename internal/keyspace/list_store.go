package keyspace

// StoreList makes key hold a list, whatever it held. If there are no values, it deletes key.
func (db DB) StoreList(key string, values []string) {
	if len(values) == 0 {
		db.Delete(key)
		return
	}
	d := new(listData)
	for i, value := range values {
		e := labelled{middleLabel + label(i)*labelStep, value}
		d.elements.insert(i, e)
		d.bytes += int64(e.size())
	}
	db.ref(key).put(entry{coll: d})
}
