package main

import "fmt"

// verdict is nil if all is well, and otherwise says what to do next.
func (c *checker) verdict() error {
	if c.salvageTo != "" {
		return c.verdictOnCopy()
	}
	name, unrepaired := displayName(c.args[0]), c.found.FileSystem.unrepaired()
	switch isSound := len(c.found.Damage) == 0 && !unrepaired; {
	case isSound && c.cannotRepair != nil:
		return failf(exitDamage, "%q has lost no key, but has damage that cannot be repaired now: %v; check it when it can be written",
			name, c.cannotRepair)
	case isSound:
		return nil
	case c.mounted:
		return failf(exitDamage, "%q is damaged; remove or overwrite what is named, or copy the rest with --salvage DESTINATION", name)
	case unrepaired && c.openDamage == nil && !c.repair:
		return failf(exitDamage, "%q is damaged; mend it with --repair, or mend a copy with --salvage DESTINATION --repair", name)
	}
	return failf(exitDamage, "%q is damaged; copy the rest into a new store with --salvage DESTINATION", name)
}

// verdictOnCopy leaves it to the user whether a copy that is not whole should replace the store.
func (c *checker) verdictOnCopy() error {
	f := &c.found
	var next string
	switch unrepaired := f.FileSystem.unrepaired(); {
	case f.Whole && !unrepaired:
		return nil
	case f.CommitsLeftOut > 0:
		next = fmt.Sprintf("keep the store, and add --past-gaps to copy %s too", countText(f.CommitsLeftOut, "later commit"))
	case unrepaired && !c.repair:
		next = `keep the store, and run "kvrangedb check --repair" on the copy`
	default:
		next = "keep the store until you know that you can do without what is named"
	}
	return failf(exitDamage, "%q is damaged, and what could be saved is now in %q: %s; %s",
		displayName(c.args[0]), f.SalvagedTo, countText(f.Keys, "key"), next)
}
