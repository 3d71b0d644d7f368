package deploy

import (
	"regexp"
	"strings"
	"testing"
)

// test/cluster runs the page's commands. This finds a stale value without a cluster.
func TestDocumentedValuesRender(t *testing.T) {
	t.Parallel()
	page := readFile(t, kubernetesPage)
	_, policy, _ := strings.Cut(page, "```yaml\n")
	policy, _, _ = strings.Cut(policy, "```")
	fillIn := strings.NewReplacer("$IMAGE", imageRepository, "=policy.yaml", "="+tempFile(t, policy))
	commands := regexp.MustCompile(`(?m)^helm upgrade .*`).FindAllString(strings.ReplaceAll(page, "\\\n", ""), -1)
	if len(commands) < 4 {
		t.Fatalf("found only %q", commands)
	}
	for _, command := range commands {
		var flags []string
		for _, m := range regexp.MustCompile(`(--set(?:-file)?) (\S+)`).FindAllStringSubmatch(command, -1) {
			flags = append(flags, m[1], fillIn.Replace(m[2]))
		}
		got := configMap(t, render(t, "", flags...), "longhaul-policy")["policy.yaml"]
		if strings.Contains(command, "policy.yaml") && got != policy {
			t.Errorf("with %v the policy is %q, want %q", flags, got, policy)
		}
	}
}
