package garbage

import (
	"math"
	"testing"
)

func TestTheLayersTogetherKeepTheSumOfTheirAllowances(t *testing.T) {
	for _, a := range []Allowance{Busy, Idle} {
		stored := (1 + a.Index()) * (1 + a.Packs()) * (1 + a.Directory())
		if want := 1 + a.index + a.packs + a.directory; math.Abs(stored-want) > 1e-9 {
			t.Errorf("%+v stores %v for each live byte, want %v", a, stored, want)
		}
	}
}

func TestDebtIsInProportionToWhatIsOverdue(t *testing.T) {
	const live, slack = 1000, 100
	one := Debt(60, live, slack)
	if Debt(0, live, slack) != 0 || Debt(-5, live, slack) != 0 || one <= 0 || Debt(120, live, slack) != 2*one {
		t.Errorf("60 bytes are a debt of %v, and 120 of %v", one, Debt(120, live, slack))
	}
	if got := Debt(slack, 0, slack); got != 1 {
		t.Errorf("in an empty store the slack is a debt of %v", got)
	}
}
