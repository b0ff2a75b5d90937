package report

import (
	"cmp"
	"math"
	"slices"

	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

// target is a figure that the project aims for.
type target struct {
	title string
	// of has the samples of every system.
	of     samples
	metric metric
	// subject is the system that is judged, if it is not systems.Ours.
	subject string
	// against lists the systems whose best figure divides the subject's. With none, the figure itself is judged.
	against []string
	goal    goal
}

// goal is a bound. One that is NaN judges nothing, and only says which way is better.
type goal struct {
	bound         float64
	lowerIsBetter bool
}

func atLeast(bound float64) goal { return goal{bound: bound} }
func atMost(bound float64) goal  { return goal{bound, true} }

// cells returns the goal in words, and whether figure meets it.
func (g goal) cells(figure float64) []string {
	if math.IsNaN(g.bound) {
		return []string{dash, dash}
	}
	words, met := "≥ ", figure >= g.bound
	if g.lowerIsBetter {
		words, met = "≤ ", figure <= g.bound
	}
	verdict := "no"
	if math.IsNaN(figure) {
		verdict = dash
	} else if met {
		verdict = "yes"
	}
	return []string{words + number(g.bound), verdict}
}

func (t target) row() []string {
	ours := t.of.system(t.subject).spread(t.metric)
	rival, theirs := t.of.system(t.against...).best(t.metric, t.goal.lowerIsBetter)
	if math.IsNaN(theirs) {
		rival = dash
	}
	ratio, judged := ours.median/theirs, ours.median
	if len(t.against) > 0 {
		judged = ratio
	}
	return append([]string{t.title, ours.String(), label(rival), t.of.system(rival).spread(t.metric).String(), number(ratio)},
		t.goal.cells(judged)...)
}

// targetTables judges each target that has samples, and then gives every system's figure for it.
func targetTables(all samples) []*table {
	verdicts := &table{
		Title: "Targets", Head: []string{"Figure", "Ours", "Against", "Theirs", "Ratio", "Target", "Met"},
		Note: "A figure is operations a second, unless it names a unit. The target is for the ratio to the best of the " +
			"systems that it names, or for our own figure where there is no ratio.",
	}
	var measured []target
	var used samples
	for _, t := range allTargets(all) {
		t.subject = cmp.Or(t.subject, systems.Ours)
		if len(t.of.system(t.subject)) > 0 {
			verdicts.add(t.row()...)
			measured, used = append(measured, t), append(used, t.of...)
		}
	}
	columns := used.systems()
	figures := &table{Title: "The same figures for every system", Head: append([]string{"Figure"}, labels(columns)...)}
	for _, t := range measured {
		row := []string{t.title}
		for _, system := range columns {
			row = append(row, t.of.system(system).spread(t.metric).String())
		}
		repeated := slices.ContainsFunc(figures.Rows, func(other []string) bool { return slices.Equal(other[1:], row[1:]) })
		if !repeated && len(t.of.systems()) > 1 {
			figures.add(row...)
		}
	}
	return []*table{verdicts, figures}
}
