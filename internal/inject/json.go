package inject

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"

	"go.yaml.in/yaml/v4"
)

// parseJSON reads one JSON object or several in a row, which is not YAML.
func parseJSON(stream []byte) (documents []*yaml.Node, ok bool) {
	decoder := json.NewDecoder(bytes.NewReader(stream))
	decoder.UseNumber()
	for {
		var object map[string]any
		if err := decoder.Decode(&object); err != nil {
			return documents, errors.Is(err, io.EOF) && len(documents) > 0
		}
		documents = append(documents, nodeOf(object))
	}
}

func nodeOf(value any) *yaml.Node {
	node := &yaml.Node{Kind: yaml.ScalarNode}
	switch v := value.(type) {
	case map[string]any:
		node.Kind = yaml.MappingNode
		for _, key := range slices.Sorted(maps.Keys(v)) {
			node.Content = append(node.Content, nodeOf(key), nodeOf(v[key]))
		}
	case []any:
		node.Kind = yaml.SequenceNode
		for _, item := range v {
			node.Content = append(node.Content, nodeOf(item))
		}
	case string:
		node.SetString(v)
	case nil:
		node.Value = "null"
	default: // numbers and booleans read the same in YAML
		node.Value = fmt.Sprint(v)
	}
	return node
}

func editJSON(documents []*yaml.Node, edit editFunc) ([]byte, error) {
	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetIndent("", "    ")
	encoder.SetEscapeHTML(false)
	for _, document := range documents {
		if _, err := edit(document); err != nil {
			return nil, err
		}
		var value any
		if err := document.Decode(&value); err != nil {
			return nil, err
		}
		if err := encoder.Encode(value); err != nil {
			return nil, err
		}
	}
	return out.Bytes(), nil
}
