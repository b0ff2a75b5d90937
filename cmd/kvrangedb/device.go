package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/kvrangedb/kvr/cmd/internal/printable"
	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/devicetest"
	"github.com/kvrangedb/kvr/internal/base/scheme"
)

func deviceVerb(a *app) *cobra.Command {
	d := deviceProbe{app: a}
	cmd := &cobra.Command{
		Use:   "device LOCATION",
		Short: "Show a device's limits and usage, and test it",
		Long: `Show the limits and usage of the device at a location. The tests write keys of their own and remove
them, also when interrupted, so they are safe on a device that holds data and is not in use.`,
		Example: `  kvrangedb device store
  kvrangedb device nvme:/dev/ng0n1 --test --speed
  kvrangedb device 'mem:?profile=pm983' --speed`,
	}
	cmd.Flags().BoolVar(&d.test, "test", false, "run the conformance suite; the exit status is 5 if a check fails")
	cmd.Flags().BoolVar(&d.speed, "speed", false, "measure writes, reads and deletes for a few seconds")
	return a.verb(cmd, 1, 1, func(args []string) error {
		dev, err := acquire(a, d.openDevice)
		if err != nil {
			return explain(args[0], err)
		}
		err = explain(args[0], errors.Join(d.examine(dev), dev.Close()))
		if len(d.found) == 0 {
			return err
		}
		return errors.Join(err, a.out.report(d.found))
	})
}

type deviceProbe struct {
	*app
	test, speed bool
	found       sheet
}

func (d *deviceProbe) openDevice() (device.Device, error) {
	location, writes := d.args[0], d.test || d.speed
	mode := device.OpenReadOnly
	switch kind := scheme.Of(location); {
	case kind == "mem", kind == "samsung" && writes: // a new Samsung drive has no key space to test in
		mode = device.OpenOrCreate
	case writes:
		mode = device.OpenExisting
	}
	dev, err := device.Open(location, mode)
	if err != nil || !writes {
		return dev, err
	}
	// The suite makes claims of its own, so this one only shows that nobody else is there.
	release, err := dev.Claim(device.ReadWrite)
	if err != nil {
		return nil, errors.Join(err, dev.Close())
	}
	release()
	d.holdExit()
	return dev, nil
}

func (d *deviceProbe) examine(dev device.Device) error {
	limits := dev.Limits()
	usage, err := dev.Usage()
	if err != nil {
		return err
	}
	d.found = sheet{
		{"limits", []row{
			sizeRow("min key", limits.MinKey), sizeRow("max key", limits.MaxKey), sizeRow("max value", limits.MaxValue),
			sizeRow("optimal value", limits.OptimalValue), sizeRow("record overhead", limits.RecordOverhead),
			sizeRow("min charge", limits.MinCharge), countRow("queue depth", limits.QueueDepth), plainRow("remote", limits.Remote),
		}},
		{"usage", []row{sizeRow("used", usage.Used), boundRow("capacity", usage.Capacity), plainRow("reliable", !limits.UsageUnreliable)}},
	}
	if d.test {
		if err := withProgress("testing", func(t *tally) error { return d.runSuite(dev, t) }); err != nil {
			return err
		}
	}
	if !d.speed {
		return nil
	}
	return withProgress("measuring", func(*tally) error {
		rows, err := measureSpeed(d.ctx, dev, usage)
		if err == nil {
			d.found = append(d.found, section{"speed", rows})
		}
		return err
	})
}

// runSuite stops only between checks, since each removes its keys as it ends.
func (d *deviceProbe) runSuite(dev device.Device, t *tally) error {
	var rows []row
	defer func() { d.found = append(d.found, section{"conformance", rows}) }()
	checks, failed := devicetest.Checks(), 0
	for i, check := range checks {
		if err := d.ctx.Err(); err != nil {
			return err
		}
		t.set(int64(i), int64(len(checks)))
		outcome := "ok"
		if err := check.Run(dev); errors.Is(err, device.ErrNoSpace) {
			return fmt.Errorf("%w; the suite needs room for 8 MiB and one value of the largest size", device.ErrNoSpace)
		} else if err != nil {
			outcome = "FAILED: " + printable.Message(err)
			failed++
		}
		rows = append(rows, plainRow(check.Name, outcome))
	}
	if failed > 0 {
		return failf(exitDamage, "the device failed %d of %d checks; do not keep data on it", failed, len(checks))
	}
	return nil
}
