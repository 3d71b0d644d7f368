package config

import (
	"bytes"
	"encoding/json"
	"flag"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"go.yaml.in/yaml/v4"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/testkit"
	"github.com/longhaul-proxy/longhaul/internal/units"
)

var update = flag.Bool("update", false, "rewrite schema.json")

type object = map[string]any

// anyCase offers names to an editor, and takes them in any letter case.
func anyCase[S ~string](names ...S) object {
	var patterns []string
	for _, name := range names {
		patterns = append(patterns, regexp.MustCompile(`[a-z]`).ReplaceAllStringFunc(regexp.QuoteMeta(string(name)), func(c string) string {
			return "[" + c + strings.ToUpper(c) + "]"
		}))
	}
	return object{"anyOf": []object{{"enum": names}, {"type": "string", "pattern": "^(" + strings.Join(patterns, "|") + ")$"}}}
}

func ref(name string) object { return object{"$ref": "#/definitions/" + name} }

func described(description string, anyOf ...object) object {
	return object{"description": description, "anyOf": anyOf}
}

// oneOrMore is the definition of the given name: an item, or lists of them to any depth.
func oneOrMore(name string, item object) object {
	return object{"anyOf": []object{item, {"type": "array", "items": ref(name), "minItems": 1}}}
}

func closed(properties object, required ...string) object {
	o := object{"type": "object", "properties": properties, "additionalProperties": false}
	if len(required) > 0 {
		o["required"] = required
	}
	return o
}

// paramRules gives each algorithm its own parameters.
func paramRules() (rules []object) {
	for _, a := range cc.Algorithms() {
		params := object{}
		for _, p := range a.Params {
			params[p.Name] = object{"description": p.Doc, "type": "number", "default": p.Default, "minimum": p.Min, "maximum": p.Max}
		}
		rules = append(rules, object{
			"if":   object{"required": []string{"algorithm"}, "properties": object{"algorithm": anyCase(append([]string{a.Name}, a.Aliases...)...)}},
			"then": object{"properties": object{"params": closed(params)}},
		})
	}
	return rules
}

func buildSchema() (file, defaults, route object) {
	definitions := object{
		"algorithm":  described("Congestion control on the WAN leg.", anyCase(units.AlgorithmSpellings()...)),
		"params":     described("Parameters of the algorithm.", object{"type": "object", "additionalProperties": object{"type": "number"}}),
		"cwv":        described("What becomes of a window that the application leaves unused.", anyCase(units.CWVs...), object{"const": false}),
		"slow_start": described("How a flow finds its first window.", anyCase(units.SlowStarts...)),
		"split": described("When to take a connection out of the kernel: while it carries bulk, or from its handshake on. ecn and max_rate imply always.",
			anyCase(SplitAuto, SplitAlways)),
		"resume": described("Start new flows at the rate that their path lately carried. On by default only with the algorithm auto.", ref("boolean")),
		"ecn":    described("Ask for explicit congestion notification on the WAN leg.", ref("boolean")),
		"max_rate": described("Cap on the sum of the route's flows, such as 800Mbit or 100MB/s; 0 for none.",
			object{"const": 0}, object{"type": "string", "pattern": `^(0|[0-9.][0-9.eE+]* *([kKmMgGtT][iI]?)?([bB][iI][tT][sS]?|[bB][pP][sS]|[bB][a-zA-Z]*/[sS][a-zA-Z]*))$`}),
	}
	defaults = object{}
	for key := range definitions {
		defaults[key] = ref(key)
	}
	prefix := object{"type": "string", "pattern": `^[0-9a-fA-F]*[.:][0-9a-fA-F.:/, ]+$`}
	port := object{"type": []string{"integer", "string"}, "minimum": 1, "maximum": 65535, "pattern": `^[0-9][-0-9, ]*$`}
	plain := object{"type": []string{"string", "number", "boolean"}}
	route = object{
		"name":   described("Names the route in metrics, logs and status.", plain),
		"remote": described("Prefixes or addresses of the far end, whichever end connects.", ref("prefixes")),
		"local":  described("Prefixes or addresses of the near end.", ref("prefixes")),
		"ports":  described("The server's ports, or ranges such as 50000-51000.", ref("ports")),
		"nodes":  described("Labels that a proxy must have.", object{"type": "object", "additionalProperties": described("Values of the label.", ref("values"))}),
		"bypass": described("Leave the connections to the kernel.", ref("boolean")),
	}
	maps.Copy(route, defaults)
	for name, item := range map[string]object{"prefixes": prefix, "ports": port, "values": plain} {
		definitions[name] = oneOrMore(name, item)
	}
	definitions["routes"] = object{"anyOf": []object{{"type": "array", "items": ref("routes")}, ref("route")}}
	definitions["boolean"] = object{"anyOf": []object{{"type": "boolean"}, anyCase("true", "false", "yes", "no", "y", "n", "on", "off")}}
	definitions["paramsFitAlgorithm"] = object{"allOf": paramRules()}
	definitions["route"] = object{"allOf": []object{closed(route, "remote"), ref("paramsFitAlgorithm")}}
	file = closed(object{
		"$schema":  object{"type": "string"},
		"version":  object{"description": "The format of this file.", "enum": []any{1, "1"}},
		"defaults": described("Settings that routes inherit.", object{"allOf": []object{closed(defaults), ref("paramsFitAlgorithm")}}, object{"type": "null"}),
		"routes":   described("The longest remote prefix wins, then a route with ports, then the longest local prefix.", ref("routes")),
	}, "version", "routes")
	maps.Copy(file, object{"$schema": "http://json-schema.org/draft-07/schema#", "title": "longhaul policy", "definitions": definitions})
	return file, defaults, route
}

func TestSchemaIsCurrent(t *testing.T) {
	file, defaults, route := buildSchema()
	for i, properties := range []object{file["properties"].(object), defaults, route} {
		want := slices.Sorted(slices.Values([][]string{fileKeys, settingKeys, routeKeys}[i]))
		if got := slices.Sorted(maps.Keys(properties)); !slices.Equal(got, want) {
			t.Errorf("the schema has keys %v, and the parser %v", got, want)
		}
	}
	want, err := json.MarshalIndent(file, "", "  ")
	if want = append(want, '\n'); err == nil && *update {
		err = os.WriteFile("schema.json", want, 0o644)
	}
	if err != nil {
		t.Fatal(err)
	}
	if got, _ := os.ReadFile("schema.json"); !bytes.Equal(got, want) {
		t.Error("schema.json is out of date; run: go test ./config -run Schema -update")
	}
}

func TestSchemaAgreesWithTheParser(t *testing.T) {
	schema, err := jsonschema.NewCompiler().Compile("schema.json")
	if err != nil {
		t.Fatal(err)
	}
	check := func(text string, valid bool) {
		var value any
		if err := yaml.Unmarshal([]byte(text), &value); err != nil {
			t.Fatal(err)
		}
		_, errParser := Parse("p", []byte(text))
		if errSchema := schema.Validate(value); (errParser == nil) != valid || (errSchema == nil) != valid {
			t.Errorf("%s\nshould have valid=%t; the parser says %v, and the schema %v", text, valid, errParser, errSchema)
		}
	}
	for _, example := range testkit.Blocks(t, "yaml", "routes:") {
		if strings.Contains("\n"+example, "\nversion:") {
			check(example, true)
		}
	}
	for settings, valid := range map[string]bool{
		"algorithm: HighSpeed, params: {high_decrease: 0.2}": true, "algorithm: reno, params: {high_decrease: 0.2}": false,
		"algorithm: hstcp, params: {nvp: -1}": false, "algorithm: vegas": false,
		"cwv: off, slow_start: HyStart++, ecn: yes": true, "cwv: on": false, "slow_start: fast": false, "ecn: 2": false,
		"split: auto": true, "split: Always, ecn: true": true, "split: never": false, "split: true": false,
		"max_rate: 800 Mbps": true, "max_rate: 1Gbit/s": true, "max_rate: 100MB/s": true, "max_rate: 0": true,
		"max_rate: 800M": false, "max_rate: 800": false, "max_rate: 800MB": false,
		"ports: [22, 80-90]": true, "ports: 22": true, "ports: [[22, 23], [[80]]]": true, "ports: [[0]]": false,
		"ports: 0": false, "ports: []": false, "ports: ssh": false, "port: 22": false,
		"local: 10.1.0.5": true, "local: db.example": false, "nodes: {zone: [a, b], tier: 1}": true, "nodes: eu": false,
	} {
		check("{version: 1, routes: [{remote: 10.8.0.0/16, "+settings+"}]}", valid)
	}
	for text, valid := range map[string]bool{
		"{version: 1, routes: []}": true, "{routes: []}": false, "{version: 2, routes: []}": false, "{version: 1}": false,
		"{version: 1, routes: [{}]}": false, "{version: 1, routes: [], defaults: {bypass: true}}": false,
	} {
		check(text, valid)
	}
}
