package query

import (
	"errors"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/kvrangedb/internal/values"
)

// AppendMany is GetMany into the caller's buffers, each as with AppendValue. That of an absent key is set to nil.
func AppendMany(from Source, dst, keys [][]byte) error {
	r, err := openReader(from, values.Options{Memory: values.Reused})
	if err != nil {
		return err
	}
	defer r.release()
	for len(keys) > 0 && err == nil {
		n := min(len(keys), values.MaxCommands)
		err = r.appendMany(dst[:n], keys[:n])
		dst, keys = dst[n:], keys[n:]
	}
	return err
}

func (r *reader) appendMany(dst, keys [][]byte) error {
	r.meters().gets.Add(uint64(len(keys)))
	r.fetcher.Reset()
	askedFor := make([]int, 0, values.MaxCommands)
	for i, key := range keys {
		r.fetcher.SetRoom(dst[i][len(dst[i]):cap(dst[i])])
		asked, err := r.request(key)
		switch {
		case err != nil:
			return err
		case asked:
			askedFor = append(askedFor, i)
		default:
			dst[i] = nil
		}
	}
	r.fetcher.SetRoom(nil) // a value that has to be asked for again must not land in the last one's buffer
	r.fetcher.Run()
	for n, i := range askedFor {
		switch v, err := r.outcome(n, keys[i]); {
		case errors.Is(err, device.ErrNotFound):
			dst[i] = nil
		case err != nil:
			return err
		case v.InRoom():
			dst[i] = dst[i][:len(dst[i])+len(v.Entry.Value)]
		case dst[i] == nil:
			dst[i] = append([]byte{}, v.Entry.Value...)
		default:
			dst[i] = append(dst[i], v.Entry.Value...)
		}
	}
	return nil
}
