package doctor

import (
	"context"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// redisUse is a command that knell sends or that its scripts call.
type redisUse struct {
	// call is a well-formed example, with K for a key.
	call string
	// without is what is lost if it is denied. It is empty if knell cannot work.
	without string
}

var redisUses = []redisUse{
	{call: "eval s 1 K"}, {call: "evalsha s 1 K"},
	{call: "get K"}, {call: "mget K"}, {call: "getrange K 0 0"}, {call: "strlen K"}, {call: "set K v"}, {call: "setrange K 0 v"},
	{call: "del K"}, {call: "unlink K"}, {call: "rename K K"}, {call: "pttl K"}, {call: "pexpire K 1"},
	{call: "hget K f"}, {call: "hgetall K"}, {call: "hlen K"}, {call: "hrandfield K"},
	{call: "hset K f v"}, {call: "hsetnx K f v"}, {call: "hdel K f"},
	{call: "zadd K 0 m"}, {call: "zcard K"}, {call: "zcount K 0 0"}, {call: "zmscore K m"}, {call: "zscore K m"},
	{call: "zrange K 0 0"}, {call: "zremrangebyrank K 0 0"},
	{call: "xadd K * f v"}, {call: "xrange K - +"}, {call: "xtrim K MINID 0"},
	{"info replication", "a failover that loses invalidations is noticed only if the head is seen to go back"},
	{"time", "scripts read the clock with SET and PEXPIRETIME instead"},
	{"getex K", "an idle instance renews with scripts, which costs Redis several times as much"},
	{"ping", "knell serve takes Redis to be out of reach"},
	{"scan 0", "keys cannot be listed"},
	{"zscan K 0", "a tag's members cannot be listed"},
	{"wait 0 0", "WaitReplicas cannot be used"},
}

func (u redisUse) name() string {
	name, _, _ := strings.Cut(u.call, " ")
	return name
}

func keyPattern(namespace string) string { return "knell:{" + namespace + ":*" }

// verdictsScript asks the ACL about each call without running it.
const verdictsScript = `
local verdicts = {}
if not redis.acl_check_cmd then return verdicts end
for i, call in ipairs(ARGV) do
  local words = {}
  for word in string.gmatch(call, '%S+') do words[#words + 1] = word end
  local known, allowed = pcall(redis.acl_check_cmd, unpack(words))
  verdicts[i] = not known and 'unknown' or allowed and 'allowed' or 'denied'
end
return verdicts`

// aclKeys are one of each shape of key, in the first and in a later partition.
var aclKeys = []string{"0}:head", "0}:e:cache:key", "15}:t:tag"}

// acl declares keys that it does not use, since some services run no script without.
func (e *redisExam) acl(ctx context.Context, node redis.UniversalClient, keys []string) {
	const check = "redis.acl"
	var calls []any // go-redis's own type for arguments
	for _, use := range redisUses {
		for _, key := range aclKeys {
			calls = append(calls, strings.ReplaceAll(use.call, " K", " knell:{"+e.namespace+":"+key))
		}
	}
	verdicts, err := node.Eval(ctx, verdictsScript, keys, calls...).StringSlice()
	if err != nil && deniedByACL(err) {
		e.fail(check, "cannot run scripts: "+err.Error(), e.grant(redisUses...))
		return
	} else if err != nil {
		e.warn(check, "the server cannot be asked what it allows: "+err.Error(), "go by redis.server and redis.trial")
		return
	} else if len(verdicts) != len(calls) {
		e.warn(check, "this server cannot be asked what it allows", "make sure of this: "+e.grant(redisUses...))
		return
	}

	before := len(e.findings)
	var needed []redisUse
	for i, use := range redisUses {
		verdict := strings.Join(verdicts[i*len(aclKeys):][:len(aclKeys)], " ")
		name := strings.ToUpper(use.name())
		switch unknown, denied := strings.Contains(verdict, "unknown"), strings.Contains(verdict, "denied"); {
		case unknown && use.without == "":
			e.fail(check, name+" is renamed or disabled", "remove its rename-command line")
		case unknown:
			e.warn(check, name+" is renamed or disabled: "+use.without, "remove its rename-command line")
		case denied && use.without == "":
			needed = append(needed, use)
		case denied:
			e.warn(check, name+" is denied: "+use.without, e.grant(use))
		}
	}
	if len(needed) > 0 {
		e.fail(check, fmt.Sprintf("%d of the commands that knell needs are denied on %s", len(needed), keyPattern(e.namespace)), e.grant(needed...))
	} else if len(e.findings) == before {
		e.ok(check, "all %d commands are allowed on %s", len(redisUses), keyPattern(e.namespace))
	}
}

func (e *redisExam) grant(uses ...redisUse) string {
	rule := "ACL SETUSER <user> ~" + keyPattern(e.namespace)
	for _, use := range uses {
		rule += " +" + use.name()
	}
	return rule
}
