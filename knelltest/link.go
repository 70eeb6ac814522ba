package knelltest

import (
	"time"

	"github.com/knell/knell/internal/link"
)

// Direction selects the traffic that a switch of a [Link] acts on.
type Direction uint8

// The directions.
const (
	ToServer = Direction(link.ToServer)
	ToClient = Direction(link.ToClient)
	Both     = Direction(link.Both)
)

// Link is the path from one client to one server. Its switches add up until
// [Link.Heal]. A connection delivers its bytes in order and without a gap, or
// ends. It is safe for concurrent use.
type Link struct{ proxy *link.Link }

// Cut breaks the link so that its users notice. Cut(Both) closes every
// connection and refuses new ones. Cutting one direction closes a connection
// once it has data to go that way, so Cut(ToClient) lets a command run and
// loses its reply.
func (l *Link) Cut(dir Direction) { l.proxy.Cut(link.Direction(dir)) }

// Drop holds all traffic in silence, and delivers it after Heal, as TCP would.
// To lose it for good, Cut before healing.
func (l *Link) Drop(dir Direction) { l.proxy.Drop(link.Direction(dir)) }

// Delay makes data arrive d late. It replaces an earlier delay.
func (l *Link) Delay(dir Direction, d time.Duration) { l.proxy.Delay(link.Direction(dir), d) }

// Heal undoes every switch, and lets held data through at once.
func (l *Link) Heal() { l.proxy.Heal() }

// Held counts the bytes that wait in the link. A test can poll it to learn that
// a command or a reply has reached a Drop.
func (l *Link) Held(dir Direction) int { return l.proxy.Held(link.Direction(dir)) }
