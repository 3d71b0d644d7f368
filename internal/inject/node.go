package inject

import (
	"slices"

	"go.yaml.in/yaml/v4"
)

// A mapping node's Content alternates keys and values. The readers here take nil, or
// a node of the wrong kind, as empty.

func indexOfKey(mapping *yaml.Node, key string) int {
	if mapping != nil && mapping.Kind == yaml.MappingNode {
		for i := 0; i < len(mapping.Content); i += 2 {
			if mapping.Content[i].Value == key {
				return i
			}
		}
	}
	return -1
}

func find(node *yaml.Node, path ...string) *yaml.Node {
	for _, key := range path {
		i := indexOfKey(node, key)
		if i < 0 {
			return nil
		}
		node = node.Content[i+1]
	}
	return node
}

func text(scalar *yaml.Node) string {
	if scalar == nil {
		return ""
	}
	return scalar.Value
}

func items(sequence *yaml.Node) []*yaml.Node {
	if sequence == nil || sequence.Kind != yaml.SequenceNode {
		return nil
	}
	return sequence.Content
}

func itemNamed(sequence *yaml.Node, name string) *yaml.Node {
	for _, item := range items(sequence) {
		if text(find(item, "name")) == name {
			return item
		}
	}
	return nil
}

func removeItem(sequence *yaml.Node, name string) {
	if item := itemNamed(sequence, name); item != nil {
		sequence.Content = slices.DeleteFunc(sequence.Content, func(other *yaml.Node) bool { return other == item })
	}
}

func removeKey(mapping *yaml.Node, key string) {
	if i := indexOfKey(mapping, key); i >= 0 {
		mapping.Content = slices.Delete(mapping.Content, i, i+2)
	}
}

// removeIfEmpty keeps a key that has a comment.
func removeIfEmpty(mapping *yaml.Node, key string) {
	i := indexOfKey(mapping, key)
	if i < 0 || len(mapping.Content[i+1].Content) > 0 {
		return
	}
	name, value := mapping.Content[i], mapping.Content[i+1]
	if name.HeadComment+name.LineComment+name.FootComment+value.LineComment+value.FootComment == "" {
		removeKey(mapping, key)
		return
	}
	value.Style, value.LineComment, name.LineComment = yaml.FlowStyle, name.LineComment+value.LineComment, ""
}

func extend(sequence *yaml.Node, more ...*yaml.Node) {
	sequence.Content = append(sequence.Content, more...)
}

// ensure returns the value of key, which is to be of the given kind. A missing key is
// added ahead of the key named before, or else last.
func ensure(mapping *yaml.Node, key string, kind yaml.Kind, before string) *yaml.Node {
	i := indexOfKey(mapping, key)
	if i < 0 {
		if i = indexOfKey(mapping, before); i < 0 {
			i = len(mapping.Content)
		}
		mapping.Content = slices.Insert(mapping.Content, i, &yaml.Node{Kind: yaml.ScalarNode, Value: key}, &yaml.Node{})
	}
	name, value := mapping.Content[i], mapping.Content[i+1]
	if len(value.Content) == 0 && kind != yaml.ScalarNode { // null, [] or {}
		name.LineComment += value.LineComment
		*value = yaml.Node{Kind: kind, HeadComment: value.HeadComment, FootComment: value.FootComment}
	}
	return value
}

// expandAliases replaces aliases and merge keys with copies, so that an edit has
// effect in one place only. The document must have decoded, which bounds its size.
func expandAliases(node *yaml.Node) {
	if node.Kind == yaml.AliasNode {
		alias := *node
		*node = *bareCopy(alias.Alias) // an anchor comes before its aliases, so it is expanded
		node.HeadComment, node.FootComment = alias.HeadComment, alias.FootComment
		if node.Kind == yaml.ScalarNode || node.Style == yaml.FlowStyle || len(node.Content) == 0 {
			node.LineComment = alias.LineComment
		} else {
			node.Content[0].HeadComment = alias.LineComment
		}
		return
	}
	node.Anchor = ""
	for _, child := range node.Content {
		expandAliases(child)
	}
	if i := indexOfKey(node, "<<"); i >= 0 && node.Content[i].Tag == "!!merge" {
		expandMerge(node, i)
	}
}

// expandMerge replaces the merge key at i with the pairs that it brings in.
func expandMerge(mapping *yaml.Node, i int) {
	key, value := mapping.Content[i], mapping.Content[i+1]
	sources := []*yaml.Node{value}
	if value.Kind == yaml.SequenceNode {
		sources = value.Content
	}
	mapping.Content = slices.Delete(mapping.Content, i, i+2)
	next := i
	for _, source := range sources {
		for pair := range slices.Chunk(source.Content, 2) {
			if indexOfKey(mapping, pair[0].Value) < 0 {
				mapping.Content = slices.Insert(mapping.Content, next, pair...)
				next += 2
			}
		}
	}
	if key.HeadComment != "" && i < len(mapping.Content) {
		mapping.Content[i].HeadComment = key.HeadComment + "\n" + mapping.Content[i].HeadComment
	}
}

// bareCopy copies a tree without its comments.
func bareCopy(node *yaml.Node) *yaml.Node {
	c := &yaml.Node{Kind: node.Kind, Style: node.Style, Tag: node.Tag, Value: node.Value, Line: node.Line}
	for _, child := range node.Content {
		c.Content = append(c.Content, bareCopy(child))
	}
	return c
}

// walk calls visit on every node of a tree, parents first.
func walk(node *yaml.Node, visit func(*yaml.Node)) {
	visit(node)
	for _, child := range node.Content {
		walk(child, visit)
	}
}
