package fscore

import "cmp"

// Field is a set of the attributes that a Change sets.
type Field uint16

// The fields. Any change but one of FieldAccess or FieldHot alone also sets the change time.
const (
	FieldMode Field = 1 << iota
	FieldUID
	FieldGID
	// FieldSize truncates or extends a file, and sets the modification time unless FieldMtime does.
	FieldSize
	FieldAtime
	FieldMtime
	// FieldAtimeNow and FieldMtimeNow use the moment of the change.
	FieldAtimeNow
	FieldMtimeNow
	// FieldAccess records a read in the access time.
	FieldAccess
	FieldHot
	// DropPrivileges clears a file's set-user-ID bit, and its set-group-ID bit if its group may execute it.
	DropPrivileges
	// DropSetGID, with DropPrivileges, clears the set-group-ID bit in any case, as for a caller outside the group.
	DropSetGID
)

// Change is new values for the attributes named in Fields.
type Change struct {
	Fields       Field
	Mode         uint32
	UID, GID     uint32
	Size         int64
	Atime, Mtime Time
	Hot          bool
}

func (c *Change) has(f Field) bool { return c.Fields&f != 0 }

func (c *Change) applyTo(a *Attr) {
	at := now()
	if c.Fields != FieldAccess && c.Fields != FieldHot {
		a.Ctime = at
	}
	if c.has(DropPrivileges) && !a.IsDir() {
		a.Mode &^= a.Privileges(c.Fields)
	}
	if c.has(FieldMode) {
		a.Mode = a.Type() | c.Mode&PermMask
	}
	if c.has(FieldUID) {
		a.UID = c.UID
	}
	if c.has(FieldGID) {
		a.GID = c.GID
	}
	if c.has(FieldAtimeNow | FieldAccess) {
		a.Atime = at
	} else if c.has(FieldAtime) {
		a.Atime = c.Atime
	}
	if c.has(FieldMtimeNow) || c.has(FieldSize) && !c.has(FieldMtime) {
		a.Mtime = at
	} else if c.has(FieldMtime) {
		a.Mtime = c.Mtime
	}
	if c.has(FieldHot) {
		a.Hot = c.Hot
	}
}

// Privileges returns the mode bits that a change with DropPrivileges among its fields would clear.
func (a *Attr) Privileges(fields Field) uint32 {
	if a.Mode&groupExec != 0 || fields&DropSetGID != 0 {
		return a.Mode & (SetUID | SetGID)
	}
	return a.Mode & SetUID
}

// SetAttr changes attributes, and returns all of them.
func (fs *FS) SetAttr(n *Node, c Change) (result Attr, err error) {
	var e edit
	if c.has(FieldSize) {
		if err := cmp.Or(checkRegular(n), checkRange(0, c.Size)); err != nil {
			return Attr{}, err
		}
		e = edit{kind: editResize, n: c.Size}
	}
	c.Atime.Nsec, c.Mtime.Nsec = min(c.Atime.Nsec, 1e9-1), min(c.Mtime.Nsec, 1e9-1)
	err = fs.mutate(func(o *op) error {
		n.mu.Lock()
		defer n.mu.Unlock()
		result = n.attr
		c.applyTo(&result)
		return o.commitFile(n, &result, e)
	})
	return result, err
}
