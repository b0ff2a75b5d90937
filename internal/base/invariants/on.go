//go:build invariants

package invariants

// Enabled reports whether the checks run.
const Enabled = true
