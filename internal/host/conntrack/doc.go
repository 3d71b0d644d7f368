// Package conntrack keeps the host's connection tracker from breaking a flow that the
// proxy has let go.
//
// The tracker sees the application's windows, while the peer sees the proxy's, which
// are larger. After a stop or a crash the peer's packets meet the tracker directly, and
// those past the application's window are invalid to it. A NAT does not translate such
// a packet, so its host answers with a reset. The application would only have dropped it.
package conntrack
