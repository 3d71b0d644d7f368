package inject

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v4"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// editFunc changes one document's tree in place.
type editFunc func(root *yaml.Node) (changed bool, err error)

// separator parts documents as kubectl does.
var separator = regexp.MustCompile(`(?m)^---([ \t]+(#.*)?)?\r?(\n|\z)`)

var crlf, lf = []byte("\r\n"), []byte("\n")

// editStream applies edit to each document. The output is UTF-8. A faulty YAML document
// that cannot hold a pod is copied, and its fault is among those returned.
func editStream(stream []byte, edit editFunc) (out []byte, copiedFaults []error, err error) {
	stream, _, err = transform.Bytes(unicode.BOMOverride(transform.Nop), stream)
	if err != nil {
		return nil, nil, err
	}
	if documents, ok := parseJSON(stream); ok {
		if err := checkUTF8(stream); err != nil {
			return nil, nil, err
		}
		out, err = editJSON(documents, edit)
		return out, nil, err
	}
	start := 0
	for _, at := range append(separator.FindAllIndex(stream, -1), []int{len(stream), len(stream)}) {
		source := stream[start:at[0]]
		edited, err := editYAML(source, edit)
		if err != nil {
			// Fail again behind blank lines, for line numbers that count from the stream's start.
			padding := bytes.Repeat(lf, bytes.Count(stream[:start], lf))
			_, placed := editYAML(append(padding, source...), edit)
			if mayHoldPod(source) {
				return nil, nil, cmp.Or(placed, err)
			}
			copiedFaults = append(copiedFaults, cmp.Or(placed, err))
		}
		out = append(append(out, edited...), stream[at[0]:at[1]]...)
		start = at[1]
	}
	return out, copiedFaults, nil
}

// mayHoldPod judges a faulty document by its kind or, if it has no clear one, by its text.
func mayHoldPod(source []byte) bool {
	var document yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(source))
	if decoder.Decode(&document) == nil && errors.Is(decoder.Decode(new(yaml.Node)), io.EOF) {
		// A second kind is what a forgotten --- looks like.
		root := document.Content[0]
		kind := kindAt(root, kind{})
		if removeKey(root, "kind"); kind.name != "" && find(root, "kind") == nil && !kind.isList() {
			_, edited := podPaths[kind]
			return edited
		}
	}
	// UTF-16 without a byte-order mark has zeros between its letters.
	return bytes.Contains(bytes.ReplaceAll(source, []byte{0}, nil), []byte("containers"))
}

// checkUTF8 also guards JSON, whose decoder would replace stray bytes in silence.
func checkUTF8(stream []byte) error {
	for i, line := range bytes.Split(stream, lf) {
		if !utf8.Valid(line) {
			return fmt.Errorf("line %d is not valid Unicode; save the file as UTF-8", i+1)
		}
	}
	return nil
}

func editYAML(source []byte, edit editFunc) ([]byte, error) {
	if err := checkUTF8(source); err != nil {
		return source, err
	}
	document, err := parseYAML(bytes.ReplaceAll(source, crlf, lf))
	if document == nil {
		return source, err
	}
	compact := hasCompactLists(document)
	if changed, err := edit(document.Content[0]); !changed || err != nil {
		return source, err
	}
	out, err := formatYAML(document, compact)
	if bytes.Contains(source, crlf) {
		out = bytes.ReplaceAll(out, lf, crlf)
	}
	return out, err
}

// parseYAML returns nil for a document without content.
func parseYAML(source []byte) (*yaml.Node, error) {
	var document yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(source))
	if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	var next yaml.Node
	if err := decoder.Decode(&next); err == nil {
		if !bytes.Contains(source, lf) {
			return nil, errors.New("lines end in a bare carriage return, at which kubectl does not part documents; save the file with LF or CRLF")
		}
		return nil, fmt.Errorf("line %d: put --- on a line of its own between documents", next.Line)
	} else if !errors.Is(err, io.EOF) {
		return nil, err
	}
	// This finds repeated keys, and aliases that loop or multiply without end.
	if err := document.Decode(new(any)); err != nil {
		return nil, err
	}
	return &document, nil
}

// hasCompactLists reports whether the document puts a list's dashes right under its key.
func hasCompactLists(document *yaml.Node) (compact bool) {
	walk(document, func(node *yaml.Node) {
		if node.Kind == yaml.MappingNode {
			for pair := range slices.Chunk(node.Content, 2) {
				compact = compact || pair[1].Kind == yaml.SequenceNode && pair[1].Column == pair[0].Column
			}
		}
	})
	return compact
}

// formatYAML returns text that is proven to read back as document. The encoder
// changes the white space of some block scalars, so the second try quotes them.
func formatYAML(document *yaml.Node, compact bool) ([]byte, error) {
	if out, err := encode(document, compact); err == nil {
		return out, nil
	}
	walk(document, func(node *yaml.Node) {
		if node.Kind == yaml.ScalarNode && strings.Contains(node.Value, "\n") {
			node.Style = yaml.DoubleQuotedStyle
		}
	})
	return encode(document, compact)
}

func encode(node *yaml.Node, compact bool) ([]byte, error) {
	var out bytes.Buffer
	dumper, err := yaml.NewDumper(&out, yaml.WithV3Defaults(), yaml.WithIndent(2), yaml.WithCompactSeqIndent(compact), yaml.WithLineWidth(-1))
	if err != nil {
		return nil, err
	}
	var want, got any
	if err := errors.Join(dumper.Dump(node), dumper.Close(), node.Decode(&want)); err != nil {
		return nil, err
	}
	if err := yaml.Unmarshal(out.Bytes(), &got); err != nil || !reflect.DeepEqual(got, want) {
		return nil, fmt.Errorf("line %d: the document cannot be written back without changing its meaning; pass it as JSON", node.Line)
	}
	return out.Bytes(), nil
}
