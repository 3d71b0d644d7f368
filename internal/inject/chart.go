package inject

// Terms are the words and figures of injection that the chart's templates need.
type Terms struct {
	// Yes and No are the values of the label, in lower case.
	Yes []string `yaml:"enabled,flow"`
	No  []string `yaml:"disabled,flow"`
	// KeyPattern matches the labels and annotations that are worth a look.
	KeyPattern string `yaml:"keyPattern"`

	UsualGraceSeconds  int64 `yaml:"usualGraceSeconds"`
	JobGraceSeconds    int64 `yaml:"jobGraceSeconds"`
	DrainMarginSeconds int64 `yaml:"drainMarginSeconds"`
	LongestWaitSeconds int64 `yaml:"longestWaitSeconds"`
	LeastMemoryBytes   int64 `yaml:"leastMemoryBytes"`
}

// ForChart returns the sidecar's definition, as YAML, and its terms. Helm reads no
// file outside a chart, so the chart holds a generated copy.
func ForChart() ([]byte, Terms) {
	return definitionText, Terms{
		Yes: yes, No: no, KeyPattern: ourKey.String(),
		UsualGraceSeconds: seconds(usualGrace), JobGraceSeconds: seconds(jobGrace), DrainMarginSeconds: seconds(drainMargin),
		LongestWaitSeconds: seconds(longestWait), LeastMemoryBytes: int64(LeastMemory),
	}
}
