package dataset

import (
	"encoding/binary"
	"encoding/hex"
	"strconv"
)

// EventSize is about the mean length of an event.
const EventSize = 300

// NewEvents returns a set whose values are the events of a web shop, in JSON.
func NewEvents(records int64, seed uint64) *Set {
	s := New(records, EventSize, seed)
	s.events = true
	return s
}

// Each list has its most common entry first.
var (
	eventTypes = []string{"page_view", "click", "search", "add_to_cart", "checkout", "login"}
	countries  = []string{"US", "DE", "GB", "FR", "IN", "BR", "JP", "CA"}
	statuses   = []string{"200", "200", "200", "304", "404", "500"}
	sections   = []string{"products", "products", "categories", "reviews", "offers"}
	userAgents = []string{
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36",
		"Mozilla/5.0 (Macintosh; Intel Mac OS X 10_15_7) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/126.0.0.0 Safari/537.36",
		"Mozilla/5.0 (iPhone; CPU iPhone OS 17_5 like Mac OS X) AppleWebKit/605.1.15 (KHTML, like Gecko) Mobile/15E148",
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64; rv:127.0) Gecko/20100101 Firefox/127.0",
	}
)

const (
	eventStart = `{"id":"`
	idDigits   = 8
	// The events are those of one day, in milliseconds.
	firstTime, timeSpan = 1_718_000_000_000, 86_400_000
	users, items        = 100_000, 10_000
	slowestMillis       = 900
)

// AppendEvent appends an event for key, which has at least 8 bytes. Its id comes from the key, and the rest from r.
func AppendEvent(dst, key []byte, r *Random) []byte {
	text := func(name, value string) { dst = append(append(dst, name...), value...) }
	number := func(name string, value uint64) { dst = strconv.AppendUint(append(dst, name...), value, 10) }

	id := eventID(key)
	dst = append(append(dst, eventStart...), id[:]...)
	number(`","timestamp":`, firstTime+r.Below(timeSpan))
	number(`,"user_id":`, r.skewed(users))
	text(`,"event_type":"`, r.pick(eventTypes))
	text(`","url":"https://shop.example.com/`, r.pick(sections))
	number(`/`, r.skewed(items))
	text(`","user_agent":"`, r.pick(userAgents))
	text(`","country":"`, r.pick(countries))
	text(`","status":`, r.pick(statuses))
	number(`,"duration_ms":`, r.skewed(slowestMillis))
	return append(dst, '}')
}

// skewed returns a number less than n, and more often a small one.
func (r *Random) skewed(n uint64) uint64 { return r.Below(r.Below(n) + 1) }

func (r *Random) pick(list []string) string { return list[r.skewed(uint64(len(list)))] }

func eventID(key []byte) (id [idDigits]byte) {
	var mark [8]byte
	binary.LittleEndian.PutUint64(mark[:], Mix(stamp(key)))
	hex.Encode(id[:], mark[:idDigits/2])
	return id
}

func isEvent(value, key []byte) bool {
	return len(value) > len(eventStart)+idDigits && [idDigits]byte(value[len(eventStart):]) == eventID(key) &&
		value[len(value)-1] == '}'
}
