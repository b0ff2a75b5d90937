package devicetest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/kvrangedb/kvr/device"
)

const clients = 6

// checkAtomicStore has every client overwrite and read one shared key, and a key of its own.
func checkAtomicStore(s *sandbox) error {
	values := make([][]byte, clients)
	for i := range values {
		values[i] = s.value(i, 10+i*1700)
	}
	shared := s.key()
	var group errgroup.Group
	for client := range clients {
		own := s.key()
		group.Go(func() error {
			for round := range 60 {
				value := values[(client+round)%clients]
				if err := errors.Join(step("Store", s.dev.Store(shared, value)), s.storeAndRead(own, value)); err != nil {
					return err
				}
				got, err := s.dev.Retrieve(shared, nil)
				if err != nil {
					return step("Retrieve of a key that is being overwritten", err)
				}
				if !slices.ContainsFunc(values, func(v []byte) bool { return bytes.Equal(v, got) }) {
					return fmt.Errorf("a call of Retrieve returned %d bytes that nobody stored", len(got))
				}
				if round == 10*client {
					if err := s.dev.Flush(); err != nil {
						return step("Flush", err)
					}
				}
			}
			return nil
		})
	}
	return group.Wait()
}

func checkCreateRace(s *sandbox) error {
	for range 30 {
		key := s.key()
		var won [clients]bool
		var group errgroup.Group
		for client := range clients {
			group.Go(func() error {
				err := s.dev.Create(key, s.value(client, 40))
				won[client] = err == nil
				if errors.Is(err, device.ErrExists) {
					return nil
				}
				return step("Create", err)
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		winner := slices.Index(won[:], true)
		if winner < 0 || slices.Contains(won[winner+1:], true) {
			return fmt.Errorf("exactly one racing Create must succeed, and the outcomes were %v", won)
		}
		if err := s.wantValue(key, s.value(winner, 40)); err != nil {
			return err
		}
	}
	return nil
}
