package redismodel

type kind uint8

const (
	kindNull kind = iota
	kindInteger
	kindBulk
	kindStatus
	kindError
	kindArray
)

// reply is a value of RESP2, the protocol that scripts see.
type reply struct {
	kind   kind
	number int64
	text   string
	items  []reply
}

func integer[N int | int64](n N) reply { return reply{kind: kindInteger, number: int64(n)} }
func bulk(text string) reply           { return reply{kind: kindBulk, text: text} }
func status(text string) reply         { return reply{kind: kindStatus, text: text} }
func failure(text string) reply        { return reply{kind: kindError, text: text} }
func array(items ...reply) reply       { return reply{kind: kindArray, items: items} }

var (
	null = reply{}
	okay = status("OK")

	wrongType   = failure("WRONGTYPE Operation against a key holding the wrong kind of value")
	notInteger  = failure("ERR value is not an integer or out of range")
	badSyntax   = failure("ERR syntax error")
	outOfMemory = failure("OOM command not allowed when used memory > 'maxmemory'.")
)

func wrongArity(command string) reply {
	return failure("ERR wrong number of arguments for '" + command + "' command")
}
