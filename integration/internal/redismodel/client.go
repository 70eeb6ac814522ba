package redismodel

import (
	"context"
	"errors"
	"net"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// Client returns a client that never dials, retries or starts a goroutine. Each
// command, or each pipeline as a whole, is handed to roundTrip on the caller's
// goroutine. If that returns an error, every command gets it.
func Client(roundTrip func(ctx context.Context, cmds []redis.Cmder) error) redis.UniversalClient {
	client := redis.NewClient(&redis.Options{
		Addr: "redismodel", Protocol: 2, PoolSize: 1, PipelinePoolSize: -1,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	})
	client.AddHook(transport(roundTrip))
	return client
}

// transport is a hook that never calls the next one.
type transport func(ctx context.Context, cmds []redis.Cmder) error

func (transport) DialHook(redis.DialHook) redis.DialHook {
	return func(context.Context, string, string) (net.Conn, error) {
		return nil, errors.New("redismodel: the client has no connections")
	}
}

func (t transport) ProcessHook(redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error { return t.send(ctx, []redis.Cmder{cmd}) }
}

func (t transport) ProcessPipelineHook(redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return t.send
}

func (t transport) send(ctx context.Context, cmds []redis.Cmder) error {
	if err := t(ctx, cmds); err != nil {
		for _, cmd := range cmds {
			cmd.SetErr(err)
		}
		return err
	}
	for _, cmd := range cmds {
		if err := cmd.Err(); err != nil {
			return err
		}
	}
	return nil
}

// arguments returns a command as go-redis would send it.
func arguments(cmd redis.Cmder) []string {
	args := make([]string, len(cmd.Args()))
	for i, arg := range cmd.Args() {
		switch arg := arg.(type) {
		case nil:
		case string:
			args[i] = arg
		case []byte:
			args[i] = string(arg)
		case int:
			args[i] = strconv.Itoa(arg)
		case int64:
			args[i] = strconv.FormatInt(arg, 10)
		case uint64:
			args[i] = strconv.FormatUint(arg, 10)
		case float64:
			args[i] = strconv.FormatFloat(arg, 'f', -1, 64)
		case bool:
			if args[i] = "0"; arg {
				args[i] = "1"
			}
		default:
			panic(gap("an argument of type %T", arg))
		}
	}
	return args
}

// deliver sets a command's result as go-redis would on reading the reply. It
// replaces an earlier result, since a command may be run twice.
func deliver(cmd redis.Cmder, r reply) {
	switch r.kind {
	case kindError:
		cmd.SetErr(serverError(r.text))
		r = reply{}
	case kindNull:
		cmd.SetErr(redis.Nil)
	default:
		cmd.SetErr(nil)
	}
	switch cmd := cmd.(type) {
	case *redis.Cmd:
		cmd.SetVal(r.loose())
	case *redis.StringCmd:
		cmd.SetVal(r.text)
	case *redis.StatusCmd:
		cmd.SetVal(r.text)
	case *redis.IntCmd:
		cmd.SetVal(r.number)
	case *redis.SliceCmd:
		values, _ := r.loose().([]any)
		cmd.SetVal(values)
	case *redis.TimeCmd:
		cmd.SetVal(r.time())
	case *redis.ScanCmd:
		cmd.SetVal(r.page())
	case *redis.XMessageSliceCmd:
		cmd.SetVal(r.messages())
	default:
		panic(gap("%s as a %T", cmd.Name(), cmd))
	}
}

func (r reply) time() time.Time {
	if len(r.items) != 2 {
		return time.Time{}
	}
	seconds, _ := strconv.ParseInt(r.items[0].text, 10, 64) // The model wrote them.
	micros, _ := strconv.ParseInt(r.items[1].text, 10, 64)
	return time.Unix(seconds, 1000*micros)
}

// loose returns a reply in go-redis's own loose type.
func (r reply) loose() any {
	switch r.kind {
	case kindInteger:
		return r.number
	case kindBulk, kindStatus:
		return r.text
	case kindError:
		return serverError(r.text)
	case kindArray:
		values := make([]any, len(r.items))
		for i, item := range r.items {
			values[i] = item.loose()
		}
		return values
	default:
		return nil
	}
}

func (r reply) page() (names []string, cursor uint64) {
	if r.kind != kindArray {
		return nil, 0
	}
	names = make([]string, len(r.items[1].items))
	for i, item := range r.items[1].items {
		names[i] = item.text
	}
	cursor, _ = strconv.ParseUint(r.items[0].text, 10, 64) // The model wrote it.
	return names, cursor
}

func (r reply) messages() []redis.XMessage {
	if r.kind != kindArray {
		return nil
	}
	messages := make([]redis.XMessage, len(r.items))
	for i, row := range r.items {
		fields := row.items[1].items
		messages[i] = redis.XMessage{ID: row.items[0].text, Values: make(map[string]any, len(fields)/2)}
		for j := 0; j < len(fields); j += 2 {
			messages[i].Values[fields[j].text] = fields[j+1].text
		}
	}
	return messages
}

// serverError is a [redis.Error].
type serverError string

func (e serverError) Error() string { return string(e) }
func (serverError) RedisError()     {}
