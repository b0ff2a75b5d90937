package scheme

import "strings"

// Array is the scheme whose address is a list of other locations.
const Array = "array"

// SplitList splits an array's address at commas. A backslash makes a comma or a backslash after it part of a location.
func SplitList(address string) []string {
	var locations []string
	var location strings.Builder
	for i := 0; i < len(address); i++ {
		if address[i] == ',' {
			locations = append(locations, location.String())
			location.Reset()
			continue
		}
		if strings.HasPrefix(address[i:], `\,`) || strings.HasPrefix(address[i:], `\\`) {
			i++
		}
		location.WriteByte(address[i])
	}
	return append(locations, location.String())
}

// Members returns the locations of an array's devices. Any other location is its own only member.
func Members(location string) []string {
	if name, address := Split(location); name == Array {
		return SplitList(address)
	}
	return []string{location}
}

var memberEscaper = strings.NewReplacer(`\`, `\\`, ",", `\,`)

// MapMembers returns a location with each of its Members changed. An empty one stays, for the array to refuse.
func MapMembers(location string, change func(member string) string) string {
	if Of(location) != Array {
		return change(location)
	}
	members := Members(location)
	for i, member := range members {
		if member != "" {
			members[i] = memberEscaper.Replace(change(member))
		}
	}
	return Array + ":" + strings.Join(members, ",")
}
