package config

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/longhaul-proxy/longhaul/internal/suggest"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

// A policy may not exceed these, whether as written or with aliases expanded.
const (
	maxBytes  = 16 << 20
	maxValues = 2_000_000
)

// document reads YAML nodes and collects what is wrong with them, so that one
// pass reports every error.
type document struct {
	problems []problem
}

type problem struct {
	line int
	text string
}

func (d *document) failf(at *yaml.Node, format string, args ...any) {
	d.problems = append(d.problems, problem{at.Line, fmt.Sprintf(format, args...)})
}

// err joins the problems, in the order of their lines, as describe words them.
func (d *document) err(describe func(problem) error) error {
	slices.SortStableFunc(d.problems, func(a, b problem) int { return cmp.Compare(a.line, b.line) })
	var errs []error
	for _, p := range slices.Compact(d.problems) {
		errs = append(errs, describe(p))
	}
	return errors.Join(errs...)
}

// root parses data and returns its only document, or nil after noting why not.
func (d *document) root(data []byte) *yaml.Node {
	whole := &yaml.Node{}
	if len(data) > maxBytes {
		d.failf(whole, "the policy is larger than the limit of %s", units.FormatSize(maxBytes))
		return nil
	}
	text, err := toUTF8(data)
	if err != nil {
		d.failf(whole, "%v", err)
		return nil
	}
	// A node takes over a hundred bytes, so refuse a flood before parsing it.
	if countAny(text, ",\n[{") > maxValues {
		d.failf(whole, "the policy has more than the limit of %d values or lines", maxValues)
		return nil
	}
	var root *yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(joinSurrogates(text))); ; {
		var doc yaml.Node
		switch err := decoder.Decode(&doc); {
		case errors.Is(err, io.EOF) && root == nil:
			d.failf(whole, `the file is empty; a policy without routes is "version: 1" and "routes: []"`)
			return nil
		case errors.Is(err, io.EOF):
			return d.withinLimits(root)
		case err != nil:
			d.syntaxError(err, text)
			return nil
		case len(doc.Content) == 0 || isNull(doc.Content[0]):
		case root != nil:
			d.failf(&doc, "a second YAML document starts here; a policy is one document")
			return nil
		default:
			root = doc.Content[0]
		}
	}
}

func countAny(text []byte, chars string) (n int) {
	for _, c := range []byte(chars) {
		n += bytes.Count(text, []byte{c})
	}
	return n
}

// toUTF8 tells the encoding as YAML 1.2 does: by the byte-order mark, or by the
// zero bytes of a first character that is ASCII. Bytes that are not UTF-8 become
// U+FFFD, which is harmless in a comment and refused in a value.
func toUTF8(data []byte) ([]byte, error) {
	var head [4]byte
	known := copy(head[:], data) == len(head)
	from := unicode.UTF8BOM
	switch {
	case !known:
	case head[0] == 0 && head[1] == 0:
		from = utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case head[2] == 0 && head[3] == 0:
		from = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case head[0] == 0, head[0] == 0xfe && head[1] == 0xff:
		from = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case head[1] == 0, head[0] == 0xff && head[1] == 0xfe:
		from = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	text, err := from.NewDecoder().Bytes(data)
	// Text copied from a web page is indented with no-break spaces.
	return bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")), err
}

// jsonEscape matches a surrogate pair, or else any escape so as to stay in step.
var jsonEscape = regexp.MustCompile(`(?i)\\ud[89ab]..\\ud[c-f]..|\\.`)

// joinSurrogates spells out the one kind of JSON escape that YAML lacks.
func joinSurrogates(text []byte) []byte {
	if !bytes.Contains(text, []byte(`\u`)) || !json.Valid(text) {
		return text
	}
	return jsonEscape.ReplaceAllFunc(text, func(escape []byte) []byte {
		var char string
		if len(escape) == 2 || json.Unmarshal(fmt.Appendf(nil, `"%s"`, escape), &char) != nil {
			return escape
		}
		return []byte(char)
	})
}

func (d *document) syntaxError(err error, text []byte) {
	syntax, ok := errors.AsType[*yaml.LoadError](err)
	if !ok {
		d.failf(&yaml.Node{}, "%v", err)
		return
	}
	message := syntax.Message
	if from := syntax.ContextMark.Line; syntax.ContextMsg != "" && from != syntax.Mark.Line {
		message += fmt.Sprintf(" (%s from line %d)", syntax.ContextMsg, from)
	}
	lines := bytes.SplitN(text, []byte("\n"), syntax.Mark.Line+1)
	if i := syntax.Mark.Line - 1; i >= 0 && i < len(lines) && bytes.HasPrefix(bytes.TrimLeft(lines[i], " "), []byte("\t")) {
		message += "; indent with spaces, not tabs"
	}
	d.failf(&yaml.Node{Line: syntax.Mark.Line}, "not valid YAML or JSON: %s", message)
}

// withinLimits returns root if it stays within the limits once its aliases are
// expanded, which also shows that none of them is circular.
func (d *document) withinLimits(root *yaml.Node) *yaml.Node {
	values, size := 0, 0
	for todo := []*yaml.Node{root}; len(todo) > 0; {
		n := resolve(todo[len(todo)-1])
		todo = append(todo[:len(todo)-1], n.Content...)
		values, size = values+len(n.Content), size+len(n.Value)
		if values > maxValues || size > maxBytes {
			d.failf(n, "with its aliases expanded the policy exceeds the limit of %d values or %s", maxValues, units.FormatSize(maxBytes))
			return nil
		}
	}
	return root
}

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// field is a key and its value, with aliases resolved.
type field struct{ key, value *yaml.Node }

func (f field) name() string { return f.key.Value }

// fields returns the entries of a mapping. Unless known is nil, it lists the
// keys that are allowed.
func (d *document) fields(what string, n *yaml.Node, known []string) []field {
	if n = resolve(n); n.Kind != yaml.MappingNode {
		d.failf(n, `%s must be made of "key: value" pairs`, what)
		return nil
	}
	var own, merged []field
	lines := map[string]int{}
	for pair := range slices.Chunk(n.Content, 2) {
		f := field{resolve(pair[0]), resolve(pair[1])}
		switch first, repeated := lines[f.name()]; {
		case f.key.Kind != yaml.ScalarNode:
			d.failf(f.key, "a key in %s must be a plain name", what)
		case repeated:
			d.failf(f.key, "key %q is repeated; it is also on line %d", f.name(), first)
		case f.name() == "<<":
			for _, source := range items(f.value) {
				merged = append(merged, d.fields("what << merges", source, known)...)
			}
		case known != nil && !slices.Contains(known, f.name()):
			d.failf(f.key, "unknown key %q in %s; %s", f.name(), what, suggest.Instead(f.name(), known))
		default:
			own = append(own, f)
		}
		lines[f.name()] = f.key.Line
	}
	for _, f := range merged {
		if _, overridden := lines[f.name()]; !overridden {
			own, lines[f.name()] = append(own, f), f.key.Line
		}
	}
	return own
}

func find(fields []field, name string) (field, bool) {
	if i := slices.IndexFunc(fields, func(f field) bool { return f.name() == name }); i >= 0 {
		return fields[i], true
	}
	return field{}, false
}

// items returns the members of a list. Anything else is a list of one.
func items(n *yaml.Node) []*yaml.Node {
	if n.Kind == yaml.SequenceNode {
		return n.Content
	}
	return []*yaml.Node{n}
}

// text returns a field's single value as it was typed, whatever type YAML gives it.
func (d *document) text(f field) (string, bool) {
	s := strings.TrimSpace(f.value.Value)
	switch {
	case f.value.Kind != yaml.ScalarNode:
		d.failf(f.value, "%q takes a plain value here, not a list or mapping", f.name())
	case s == "" || isNull(f.value):
		d.failf(f.value, "%q has no value", f.name())
	case strings.ContainsRune(s, utf8.RuneError):
		d.failf(f.value, "the value of %q is not valid Unicode; save the file as UTF-8", f.name())
	case strings.ContainsAny(s, "“”‘’"):
		d.failf(f.value, "the value of %q has typographic quotes; use straight ones", f.name())
	default:
		return s, true
	}
	return "", false
}

// scalar parses a field's single value. If that fails it returns the zero value.
func scalar[T any](d *document, f field, parse func(string) (T, error)) (value T, ok bool) {
	s, ok := d.text(f)
	if !ok {
		return value, false
	}
	parsed, err := parse(s)
	if err != nil {
		d.failf(f.value, "%s: %v", f.name(), err)
		return value, false
	}
	return parsed, true
}

// list parses a list, a single value, or values with commas between them.
func list[T any](d *document, f field, parse func(string) (T, error)) (values []T) {
	if len(items(f.value)) == 0 {
		d.failf(f.value, "%q is an empty list, which would match nothing", f.name())
	}
	for _, item := range items(f.value) {
		scalar(d, field{f.key, resolve(item)}, func(s string) (none struct{}, err error) {
			for part := range strings.SplitSeq(s, ",") {
				value, err := parse(strings.TrimSpace(part))
				if err != nil {
					return none, err
				}
				values = append(values, value)
			}
			return none, nil
		})
	}
	return values
}
