// Package frozen has only tests. They hold this version to the stores that each release made, which are archived in
// testdata/RELEASE and never change.
//
// An archive has a store's files and expected.json, which says what they hold. That comes from plain maps and slices
// that took the same writes, so no code of the product had a part in it.
package frozen
