// Package cluster tests the chart, the image and the commands of docs/kubernetes.md in
// a Kubernetes cluster of one node, which sits at the near end of a lab's WAN.
//
// The tests have the build tag "cluster" and need the script "sandbox" around them.
// `make test-cluster` does both.
package cluster
