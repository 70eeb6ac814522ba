package l1_test

import (
	"fmt"
	"log"

	"github.com/knell/knell/l1"
)

// A store of pages keeps the one that is in use while a crawler reads a thousand others.
func Example() {
	pages, err := l1.New(l1.Options[[]byte]{
		Budget: l1.Budget{Bytes: 100 << 10},
		Weigh:  func(path string, page *[]byte) int64 { return int64(len(path) + len(*page)) },
	})
	if err != nil {
		log.Fatal(err)
	}
	pages.Set("/home", []byte("Welcome"))
	for i := range 1000 {
		pages.Set(fmt.Sprint("/archive/", i), make([]byte, 1000))
		if i%200 == 0 {
			pages.Get("/home")
		}
	}

	if page := pages.Get("/home"); page != nil {
		fmt.Println(string(*page))
	}
	fmt.Println("within budget:", pages.Usage().Bytes <= 100<<10)
	// Output:
	// Welcome
	// within budget: true
}
