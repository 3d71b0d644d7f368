// Package report presents simulations: tables, JSON, CSV, plots and progress.
package report

import (
	"fmt"
	"strings"
	"unicode/utf8"
)

// Table is rows of text, of which the first is the heading.
type Table [][]string

// Add appends a row, with each cell as fmt.Sprint writes it.
func (t *Table) Add(cells ...any) {
	row := make([]string, len(cells))
	for i, cell := range cells {
		row[i] = fmt.Sprint(cell)
	}
	*t = append(*t, row)
}

// String aligns the first column to the left, and the others to the right.
func (t Table) String() string { return t.render("", "  ", "") }

// Markdown is aligned too, so that it reads well in a terminal.
func (t Table) Markdown() string {
	rule := make([]string, len(t[0]))
	for i, width := range t.widths() {
		rule[i] = strings.Repeat("-", max(width-1, 2)) + ":"
	}
	rule[0] = strings.ReplaceAll(rule[0], ":", "-")
	return append(Table{t[0], rule}, t[1:]...).render("| ", " | ", " |")
}

func (t Table) widths() []int {
	widths := make([]int, len(t[0]))
	for _, row := range t {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	return widths
}

func (t Table) render(left, between, right string) string {
	var out strings.Builder
	widths := t.widths()
	for _, row := range t {
		fmt.Fprintf(&out, "%s%-*s", left, widths[0], row[0])
		for i, cell := range row[1:] {
			fmt.Fprintf(&out, "%s%*s", between, widths[i+1], cell)
		}
		out.WriteString(right + "\n")
	}
	return out.String()
}
