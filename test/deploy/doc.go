// Package deploy tests what is shipped: the chart, the image and the packages.
//
// It is a module of its own to keep Helm and Kubernetes out of the product's
// dependencies, and it reaches the product only by building and running it. It needs no
// cluster, unlike test/cluster, but puts real parts of one together: helm renders the chart,
// the API server's admission plugins inject the sidecar, and runc runs the result.
package deploy
