package sim

import (
	"testing"
	"time"
)

func BenchmarkRun(b *testing.B) {
	for name, flows := range map[string]int{"one": 1, "sixteen": 16} {
		b.Run(name, func(b *testing.B) {
			s := onePath(1000*mbit, 2000, Flow{Settings: algorithm("stcp"), Count: flows, RTT: 100 * time.Millisecond})
			s.Duration = 20 * time.Second
			var packets int64
			for b.Loop() {
				packets += run(b, s).Packets
			}
			b.ReportMetric(float64(packets)/b.Elapsed().Seconds(), "packets/s")
		})
	}
}
