package deploy

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"
)

var (
	metricName = regexp.MustCompile(`\blonghaul_\w+`)
	// labelUse finds a label in a matcher, with its value if it must be equal, or the labels of a grouping.
	labelUse = regexp.MustCompile(`(\w+)(="[^"]*"|=~)|(?:by|without) \(([^)]*)\)|label_values\(\w+, (\w+)\)`)
)

// checkQueries holds the dashboard and the alerts to what running containers export:
// each metric of a query is there, and has the labels that the query uses.
func checkQueries(t *testing.T, scraped string) {
	t.Helper()
	var alerts struct {
		Groups []struct{ Rules []struct{ Expr string } }
	}
	check(t, yaml.Unmarshal([]byte(readFile(t, chartDir+"/files/alerts.yaml")), &alerts))
	queries := slices.Concat(panelQueries(t))
	for _, rule := range alerts.Groups[0].Rules {
		if !strings.Contains(rule.Expr, "webhook") { // which needs a cluster, and is checked in one
			queries = append(queries, rule.Expr)
		}
	}
	for _, query := range queries {
		for _, name := range metricName.FindAllString(query, -1) {
			series := strings.Join(regexp.MustCompile(`(?m)^`+name+`[{ ].*`).FindAllString(scraped, -1), "\n")
			if series == "" {
				t.Errorf("%s: there is no metric %s", query, name)
				continue
			}
			for _, label := range labelsOf(query) {
				if label != "instance=" && !strings.Contains(series, label) { // Prometheus adds instance
					t.Errorf("%s: no series of %s has %s", query, name, label)
				}
			}
		}
	}
}

// labelsOf returns each label of a query as name= or name="value".
func labelsOf(query string) (used []string) {
	for _, match := range labelUse.FindAllStringSubmatch(query, -1) {
		if match[1] != "" {
			used = append(used, match[1]+strings.TrimSuffix(match[2], "~"))
		}
		for name := range strings.FieldsSeq(strings.ReplaceAll(match[3]+match[4], ",", " ")) {
			used = append(used, name+"=")
		}
	}
	return used
}
