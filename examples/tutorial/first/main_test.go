package main

func Example() {
	main()
	// Output:
	// loading kettle
	// 2400 <nil>
	// 2400 <nil>
	// loading kettle
	// 1900 <nil>
}
