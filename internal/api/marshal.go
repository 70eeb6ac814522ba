package api

import "encoding/json"

// Marshal returns the JSON of one of this package's types, which hold nothing that can fail.
func Marshal[T any](v T) []byte {
	data, err := json.Marshal(v)
	if err != nil {
		panic(err)
	}
	return data
}
