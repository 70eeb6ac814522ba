package limits

// WorthLogging picks the 1st, 2nd, 4th, 8th and so on of a fault that may come with every call.
func WorthLogging(n int64) bool { return n&(n-1) == 0 }
