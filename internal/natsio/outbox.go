package natsio

import (
	"sync"

	"github.com/nats-io/nats.go"
)

const outboxSize = 8192

// outbox holds the messages that nobody acknowledges. Publishing can block on a stuck
// connection, so one goroutine at a time does it, and never a caller's.
type outbox struct {
	queue   chan *nats.Msg
	wake    chan struct{}
	sending sync.Mutex
}

// Post queues a message, or drops it. [Bus.SendSoon] or [Bus.SendNow] must follow.
func (b *Bus) Post(subject string, data []byte) {
	select {
	case b.outbox.queue <- &nats.Msg{Subject: subject, Data: data}:
	default:
	}
}

// SendSoon has the outbox's own goroutine send what is queued.
func (b *Bus) SendSoon() {
	select {
	case b.outbox.wake <- struct{}{}:
	default:
	}
}

// SendNow saves waking that goroutine, for one that may block.
func (b *Bus) SendNow() {
	if !b.outbox.sending.TryLock() {
		b.SendSoon()
		return
	}
	defer b.outbox.sending.Unlock()
	b.sendQueued()
}

func (b *Bus) sendQueued() {
	for range len(b.outbox.queue) {
		// The connection's own buffer would send it late, after it was republished.
		if m := <-b.outbox.queue; b.nc.IsConnected() {
			if err := b.nc.PublishMsg(m); err != nil {
				b.opts.Logger.Debug("cannot publish", "subject", m.Subject, "error", err)
			}
		}
	}
}

func (b *Bus) drainOutbox() {
	for open := true; open; {
		select {
		case <-b.outbox.wake:
		case <-b.ctx.Done():
			open = false
		}
		b.outbox.sending.Lock()
		b.sendQueued()
		b.outbox.sending.Unlock()
	}
}
