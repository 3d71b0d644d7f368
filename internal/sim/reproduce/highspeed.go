package reproduce

import (
	"fmt"
	"math"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/sim/report"
)

// table6 is HighSpeed TCP's window every 100 round trips, from one segment.
var table6 = []int{
	131, 475, 1131, 2160, 3601, 5477, 7799, 10567, 13774, 17409,
	21455, 25893, 30701, 35856, 41336, 47115, 53170, 59477, 66013, 72754,
}

// table12 has, for a = 1, 2, 3 and so on, the window at which a applies and b in hundredths.
var table12 = []parameterRow{
	{38, 50}, {118, 44}, {221, 41}, {347, 38}, {495, 37}, {663, 35}, {851, 34}, {1058, 33},
	{1284, 32}, {1529, 31}, {1793, 30}, {2076, 29}, {2378, 28}, {2699, 28}, {3039, 27}, {3399, 27},
	{3778, 26}, {4177, 26}, {4596, 25}, {5036, 25}, {5497, 24}, {5979, 24}, {6483, 23}, {7009, 23},
	{7558, 22}, {8130, 22}, {8726, 22}, {9346, 21}, {9991, 21}, {10661, 21}, {11358, 20}, {12082, 20},
	{12834, 20}, {13614, 19}, {14424, 19}, {15265, 19}, {16137, 19}, {17042, 18}, {17981, 18}, {18955, 18},
	{19965, 17}, {21013, 17}, {22101, 17}, {23230, 17}, {24402, 16}, {25618, 16}, {26881, 16}, {28193, 16},
	{29557, 15}, {30975, 15}, {32450, 15}, {33986, 15}, {35586, 14}, {37253, 14}, {38992, 14}, {40808, 14},
	{42707, 13}, {44694, 13}, {46776, 13}, {48961, 13}, {51258, 13}, {53677, 12}, {56230, 12}, {58932, 12},
	{61799, 12}, {64851, 11}, {68113, 11}, {71617, 11}, {75401, 10}, {79517, 10}, {84035, 10}, {89053, 10},
	{94717, 9},
}

type parameterRow struct{ window, decrease int }

const highWindow = 83000

func highSpeedTables(s *sheet) error {
	growthTable(s)
	parameterTable(s)
	return responseTables(s)
}

// roundTrip returns the window after one round trip without loss.
func roundTrip(law cc.Law, window float64) float64 { return law.Increase(window, window, cc.Ack{}) }

func growthTable(s *sheet) {
	t := report.Table{{"round trip"}, {"window"}, {"published"}}
	law, window, exact := defaultLaw("hstcp"), 1.0, 0
	for round := 1; round <= 100*len(table6); round++ {
		if round%100 == 0 && int(window) == table6[round/100-1] {
			exact++
		}
		if round%400 == 0 || round == 100 {
			for i, cell := range []int{round, int(window), table6[round/100-1]} {
				t[i] = append(t[i], fmt.Sprint(cell))
			}
		}
		window = roundTrip(law, window)
	}
	s.table(t, "Table 6, growth from one segment (some of its rows):")
	s.check(exact == len(table6), "%d of Table 6's %d rows are exact", exact, len(table6))
}

// parameterTable starts a row, as the RFC's program does, where a has grown by one.
func parameterTable(s *sheet) {
	law := defaultLaw("hstcp")
	rows, last := []parameterRow{{38, 50}}, 1.0
	for w := 38.0; len(rows) < len(table12) && w < 2*highWindow; w++ {
		if a := roundTrip(law, w) - w; a > last+1 {
			b := 1 - law.Decrease(w, cc.Congestion{})/w
			rows, last = append(rows, parameterRow{int(w), int(math.Round(100 * b))}), a
		}
	}
	t := report.Table{{"a(w)", "from window", "b(w)"}}
	exact, within := 0, 0
	for i, want := range table12 {
		var got parameterRow
		if i < len(rows) {
			got = rows[i]
		}
		if want.window <= highWindow {
			if within++; got == want {
				exact++
			}
		}
		if a := i + 1; a == 2 || a%20 == 10 || want.window > highWindow {
			t.Add(a, beside(fmt.Sprint(got.window), want.window), beside(fixed(float64(got.decrease)/100, 2), fixed(float64(want.decrease)/100, 2)))
		}
	}
	s.table(t, "Table 12 (some of its rows; published figures in brackets):")
	s.check(exact == within, "%d of Table 12's %d rows up to High_Window are exact", exact, within)
}

func responseTables(s *sheet) error {
	linear := cc.Settings{Algorithm: "hstcp", Params: map[string]float64{"high_window": 380000}}
	t := report.Table{{"loss", "window, Table 3", "times Reno's, Table 5", "linear response, Table 7"}}
	var windows, fairness, straight worst
	for _, row := range []struct{ p, window, fairness, linear float64 }{
		{1e-2, 12, 1.0, 12}, {1e-3, 38, 1.0, 38}, {1e-4, 263, 2.2, 380},
		{1e-5, 1795, 4.7, 3800}, {1e-6, 12279, 10.2, 38000}, {1e-7, 83981, 22.1, 380000},
	} {
		var got [3]float64
		for i, settings := range []cc.Settings{algorithm("hstcp"), algorithm("reno"), linear} {
			var err error
			if got[i], err = meanWindow(settings, paperRTT, row.p); err != nil {
				return err
			}
		}
		windows.see(got[0], row.window)
		fairness.see(got[0]/got[1], row.fairness)
		straight.see(got[2], row.linear)
		t.Add(lossRate(row.p), beside(fixed(got[0], 0), row.window), beside(fixed(got[0]/got[1], 1), fixed(row.fairness, 1)), beside(fixed(got[2], 0), row.linear))
	}
	s.table(t, "Mean windows under periodic loss:")
	s.check(windows <= 0.1, "Table 3 is within 10%% (worst %v)", windows)
	s.check(fairness <= 0.1, "Table 5 is within 10%% (worst %v)", fairness)
	s.check(straight <= 0.1, "Table 7 is within 10%% (worst %v)", straight)
	return nil
}
