package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"

	discoveryv3 "github.com/envoyproxy/go-control-plane/envoy/service/discovery/v3"
	"google.golang.org/protobuf/proto"
)

const (
	savedName   = "xds-policy.json"
	savedFormat = 1
)

// savedPolicy is the last good policy on disk, and whose it is.
type savedPolicy struct {
	Format int               `json:"format"`
	Server string            `json:"server"`
	Labels map[string]string `json:"labels"`
	// Responses holds encoded DiscoveryResponses.
	Responses [][]byte `json:"responses"`
}

// save replaces the saved policy atomically.
func (c *Client) save(r resources) error {
	saved := savedPolicy{Format: savedFormat, Server: c.options.Server, Labels: c.options.Labels}
	for _, kind := range resourceTypes {
		encoded, err := proto.Marshal(r.response(kind))
		if err != nil {
			return err
		}
		saved.Responses = append(saved.Responses, encoded)
	}
	path := filepath.Join(c.options.StateDir, savedName)
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(file).Encode(saved), file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(file.Name()))
	}
	return os.Rename(file.Name(), path)
}

// load returns the saved policy, which has no responses if there is none.
func (c *Client) load() (r resources, err error) {
	data, err := os.ReadFile(filepath.Join(c.options.StateDir, savedName))
	if errors.Is(err, fs.ErrNotExist) {
		return r, nil
	} else if err != nil {
		return r, err
	}
	var saved savedPolicy
	switch err := json.Unmarshal(data, &saved); {
	case err != nil:
		return r, fmt.Errorf("%s is damaged: %w", savedName, err)
	case saved.Format != savedFormat:
		return r, fmt.Errorf("%s has format %d; this longhaul reads format %d", savedName, saved.Format, savedFormat)
	case saved.Server != c.options.Server || !maps.Equal(saved.Labels, c.options.Labels):
		return r, fmt.Errorf("%s is from another server or for other node labels", savedName)
	}
	for _, encoded := range saved.Responses {
		response := &discoveryv3.DiscoveryResponse{}
		if err := proto.Unmarshal(encoded, response); err != nil {
			return resources{}, fmt.Errorf("%s is damaged: %w", savedName, err)
		}
		if r, err = r.with(response); err != nil {
			return resources{}, err
		}
	}
	return r, nil
}
