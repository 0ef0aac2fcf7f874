"""Lua scripts for the comparison with Redis. Each gets two keys, and a command as its arguments."""

# These run the command, and hand on its reply in different ways.
CALLERS = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "return {pcall(redis.call, unpack(ARGV))}",
    "redis.setresp(3) return {1, redis.pcall(unpack(ARGV))}",
    "redis.call('append', KEYS[1], 1)\nlocal reply = redis.call(unpack(ARGV))\nreturn reply",
    "return {redis.pcall(unpack(ARGV)), redis.call('mget', unpack(KEYS))}",
    "#!lua flags=no-writes\nreturn redis.call(unpack(ARGV))",
]

SCRIPTS = [
    "if redis.call('get', KEYS[1]) then return redis.call('del', KEYS[1]) end return 0",
    "if redis.call('incr', KEYS[1]) == 1 then redis.call('expire', KEYS[1], 1e6) end",
    "redis.call('set', KEYS[1], 1) redis.call('del', KEYS[1]) return redis.call('get', 't')",
    "redis.call('set', KEYS[1], 0.1) redis.call('set', KEYS[2], 1e17) error('late')",
    "return {redis.call('echo', 1e15), redis.call('echo', -1e-7), redis.call('echo', 1 / 0)}",
    "return {1, 2.9, -2.9, 1e30, 0 / 0, 'x', true, false, {}, {{3}}, print == nil, 4}",
    "return {1, 2.9, -2.9, 1e30, 0 / 0, 'x', true, false, {}, {{3}}, type, nil, 4}",
    "redis.setresp(3) return {true, false}",
    "return {{ok = 'fine'}, {err = 'BAD thing'}, {ok = 1, 2}, {double = 0.1}}",
    "return {{map = {a = 1}}, {set = {b = true}}, {big_number = '12'}}",
    "return {redis.error_reply('one'), redis.error_reply('-MY own'), redis.error_reply(1)}",
    "return {redis.status_reply('so'), redis.sha1hex(''), redis.replicate_commands()}",
    "error({err = 'MY own'})",
    "error('plain', 0)",
    "error()",
    "return {pcall(error, {err = 'inner'})}",
    "return {xpcall(function() error('x') end, function(it) return it .. '!' end)}",
    "return nil + 1",
    "leak = 1",
    "return )",
    "#!python\nreturn 1",
    "#!lua flags=nope\nreturn 1",
    "return redis.call()",
    "return redis.call('get', {})",
    "return redis.call('nosuch')",
    "return redis.call('multi')",
    "return redis.call('eval', 'return 1', 0)",
    "return {#KEYS, #ARGV, KEYS[2], redis.call('ping'), redis.call('type', KEYS[1])}",
    "local t = {3, 1, 2} table.sort(t) table.insert(t, 1, 9) return {table.remove(t), t}",
    "return {('ab'):rep(2), math.random(1), unpack({1, 2, 3}, 2)}",
    "return cjson.encode({1, 0.1, 1e15, 'a/\"\\n\\0\\255', {}, {a = true}, cjson.null})",
    "return {cjson.encode({[1] = 1, [4] = 2}), cjson.encode({[1.5] = 1}), cjson.encode(nil)}",
    "return cjson.encode({[99] = 1})",
    "return cjson.encode({[true] = 1})",
    "return cjson.encode({type})",
    "return cjson.encode(1 / 0)",
]

# These get a text, a pattern, a position and a replacement.
MATCHERS = [
    "return {string.find(ARGV[1], ARGV[2], ARGV[3])}",
    "return {string.find(ARGV[1], ARGV[2], ARGV[3], true)}",
    "return {ARGV[1]:match(ARGV[2], ARGV[3])}",
    "return {ARGV[1]:gsub(ARGV[2], ARGV[4])}",
    "return {ARGV[1]:gsub(ARGV[2], {a = 1, b = false, ab = {}}, ARGV[3])}",
    "return {ARGV[1]:gsub(ARGV[2], function(one, two) return two or one .. one end)}",
    "local t = {} for a, b in ARGV[1]:gmatch(ARGV[2]) do t[#t + 1] = {a, b} end return t",
]
TEXT_PARTS = [*"aab1 (),-]^A", "ab", "\xff"]
PATTERN_PARTS = [
    *"aab..**+-?^$()%[",
    *["%a", "%d", "%S", "%w+", "%p", "%u", "%-", "(.)", "(a*)", "()", "%1", "%b()"],
    *["[ab]", "[^a]", "[a-c1]", "[]]", "[%d-]", "[^%s,]+", "%f[%w]", "%f"],
]
REPLACEMENTS = ["", "x", "%0%0", "<%1>", "%2", "%%"]

RECODER = "return cjson.encode(cjson.decode(ARGV[1]))"
DOCUMENTS = [
    '{"a": [1, -2.5e3, true, null, "\\u00e9\\ud83d\\ude00\\n\\/"]}',
    '[[], {}, {"b": {"c": false}}, 0.1, "\xff"]',
    " 123456789012345678 ",
]
