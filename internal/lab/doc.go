// Package lab builds real hosts, as Linux network namespaces, and joins them by
// an emulated WAN:
//
//	[LAN hosts] - near edge - router and emulator - far edge - [LAN hosts]
//
// An edge with no LAN is the application's own host, as in a pod; one with a
// LAN is a gateway. Every host has an IPv4 and an IPv6 address.
//
// Namespaces, devices and scratch directories have no names and live only by
// this process's descriptors, and child processes die with it. Nothing is left
// behind, however the process ends.
package lab
