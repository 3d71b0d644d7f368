package e2e

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/longhaul-proxy/longhaul/cc"
	"github.com/longhaul-proxy/longhaul/internal/lab"
)

// programs is a lab in which real programs run while the proxy is restarted.
type programs struct {
	*world
	dir string
	// file is a random one in dir, with the checksum sum.
	file string
	sum  [sha256.Size]byte
}

// servers is where `make test` unpacks them.
var servers, _ = filepath.Abs("../../bin/tools/servers")

func newPrograms(t *testing.T, needed ...string) *programs {
	t.Parallel()
	for _, name := range needed {
		needProgram(t, name)
	}
	// Servers that drop root must be able to reach their files.
	dir, err := os.MkdirTemp("", "longhaul-programs")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	w := newWorld(t, layout{split: auto}, lab.Config{Path: lab.NewPath(40*lab.Mbit, 40*ms, 200, 1e-4)})
	w.check(os.Chmod(dir, 0o777))
	var data bytes.Buffer
	w.check(lab.NewStream(7).Send(&data, 96*MiB)) // 20 s, which outlasts the restarts on a busy machine
	p := &programs{world: w, dir: dir, file: filepath.Join(dir, "original"), sum: sha256.Sum256(data.Bytes())}
	w.check(os.WriteFile(p.file, data.Bytes(), 0o644))
	return p
}

// expand replaces $dir and $servers, and $far by the far host's address.
func (p *programs) expand(text string) string {
	return strings.NewReplacer("$dir", p.dir, "$servers", servers, "$far", p.peer.Addr[lab.IPv4].String()).Replace(text)
}

func (p *programs) write(name, text string) {
	p.check(os.WriteFile(filepath.Join(p.dir, name), []byte(p.expand(text)), 0o644))
}

func (p *programs) command(line string) *exec.Cmd {
	return exec.Command("sh", "-c", "exec "+p.expand(line))
}

func (p *programs) runOn(h *lab.Host, line string) string {
	p.Helper()
	output, err := h.Run(p.Context(), "sh", "-c", p.expand(line))
	p.check(err)
	return output
}

// serve starts a server on the far host, and waits for its port.
func (p *programs) serve(port uint16, line string) {
	p.Helper()
	server, err := p.peer.Start(p.command(line))
	p.check(err)
	p.Cleanup(func() {
		_ = server.Signal(syscall.SIGINT) // which has it end its children too
		p.eventually("the server ends", server.Exited)
	})
	p.eventually("the server listens", func() bool {
		if server.Exited() {
			p.Fatal(server.Output())
		}
		c, err := p.peer.Dial(p.Context(), netip.AddrPortFrom(p.peer.Addr[lab.IPv4], port))
		return err == nil && c.Close() == nil
	})
}

// throughRestarts runs clients on the near host, and restarts the proxy twice under
// them. Each process must have sped them up, and each client must succeed.
func (p *programs) throughRestarts(lines ...string) {
	p.Helper()
	proxy := p.startProxy()
	var clients []*lab.Process
	for _, line := range lines {
		client, err := p.app.Start(p.command(line))
		p.check(err)
		clients = append(clients, client)
		defer func() {
			if p.Failed() {
				p.Log(client.Output())
			}
		}()
	}
	for restarts := 0; ; restarts++ {
		p.eventuallyWithin(2*patience, "the proxy carries the programs' bytes", func() bool {
			return cc.Bytes(proxy.metric("longhaul_sent_bytes_total")+proxy.metric("longhaul_received_bytes_total")) > MiB
		})
		if restarts == 2 {
			break
		}
		p.check(proxy.Stop(p.within(patience)))
		proxy = p.startProxy()
	}
	p.WAN.SetPath(lab.NewPath(200*lab.Mbit, 40*ms, 1000, 0)) // to have the rest over with
	var waits sync.WaitGroup
	ctx := p.within(4 * patience)
	for i, client := range clients {
		waits.Go(func() {
			if err := client.Wait(ctx); err != nil {
				p.Errorf("%s: %v", lines[i], err)
			}
		})
	}
	waits.Wait()
}

func (p *programs) wantCopy(name string) {
	p.Helper()
	data, err := os.ReadFile(filepath.Join(p.dir, name))
	if err != nil || sha256.Sum256(data) != p.sum {
		p.Errorf("the copy has %d bytes and another checksum: %v", len(data), err)
	}
}

func TestRsyncOverSSHThroughRestarts(t *testing.T) {
	p := newPrograms(t, "rsync", "ssh", servers+"/usr/sbin/sshd")
	p.runOn(p.app, `cd $dir && ssh-keygen -q -t ed25519 -N "" -f host && ssh-keygen -q -t ed25519 -N "" -f user`)
	p.write("sshd.conf", "ListenAddress $far\nHostKey $dir/host\nAuthorizedKeysFile $dir/user.pub\nStrictModes no\nPidFile none\n")
	// sshd wants an account and a directory that its package would make, so it gets
	// account files and a /run of its own.
	p.write("passwd", "root:*:0:0::$dir:/bin/sh\nsshd:*:65534:65534::/run/sshd:/bin/false\n")
	p.write("shadow", "root:*:1::::::\n")
	p.serve(22, `unshare --mount sh -c 'mount --bind $dir/passwd /etc/passwd && mount --bind $dir/shadow /etc/shadow &&
		mount -t tmpfs none /run && mkdir /run/sshd && exec $servers/usr/sbin/sshd -D -e -f $dir/sshd.conf'`)
	p.throughRestarts(`rsync -e "ssh -F none -i $dir/user -o BatchMode=yes -o StrictHostKeyChecking=no -o UserKnownHostsFile=$dir/known" $dir/original $far:$dir/copy`)
	p.wantCopy("copy")
}

func TestCurlFromNginxThroughRestarts(t *testing.T) {
	p := newPrograms(t, "curl", "openssl", servers+"/usr/sbin/nginx")
	p.runOn(p.app, "openssl req -x509 -newkey ed25519 -nodes -subj /CN=far -addext subjectAltName=IP:$far -keyout $dir/key -out $dir/cert")
	p.write("nginx.conf", `daemon off; master_process off; pid $dir/pid; events {}
		http {
			client_body_temp_path $dir/t; proxy_temp_path $dir/t; fastcgi_temp_path $dir/t; uwsgi_temp_path $dir/t; scgi_temp_path $dir/t;
			access_log off; server { listen $far:443 ssl; ssl_certificate $dir/cert; ssl_certificate_key $dir/key; root $dir; } }`)
	p.serve(443, "$servers/usr/sbin/nginx -e stderr -c $dir/nginx.conf")
	p.throughRestarts("curl --silent --show-error --fail --noproxy '*' --cacert $dir/cert --output $dir/copy https://$far/original")
	p.wantCopy("copy")
}

func TestPostgreSQLThroughRestarts(t *testing.T) {
	const bin = "$dir/usr/lib/postgresql/15/bin"
	p := newPrograms(t, servers+"/usr/lib/postgresql/15/bin/initdb")
	// It refuses to run as root, and another user may not get into the checkout.
	p.runOn(p.peer, "cd $servers && cp -r --parents usr/lib/postgresql usr/share/postgresql $dir && chmod -R a+rX $dir/usr")
	nobody, err := user.Lookup("nobody")
	p.check(err)
	asNobody := fmt.Sprintf("setpriv --reuid %s --regid %s --clear-groups --pdeathsig KILL %s/", nobody.Uid, nobody.Gid, bin)
	p.runOn(p.peer, "cd $dir && "+asNobody+"initdb --no-locale --no-sync --auth trust --username test --pgdata $dir/data")
	p.write("hba.conf", "host all all all trust\nhost replication all all trust\n")
	p.serve(5432, asNobody+"postgres -D $dir/data -k $dir -h $far -c hba_file=$dir/hba.conf -c fsync=off")
	const server = " --host $far --username test "
	p.eventually("the server takes queries", func() bool {
		_, err := p.peer.Run(p.Context(), "sh", "-c", p.expand(bin+"/pgbench --initialize --quiet"+server+"postgres"))
		return err == nil
	})

	// pgbench holds a pool of connections, and fails if it loses one.
	p.throughRestarts(bin+"/pgbench --client 8 --time 12 --select-only"+server+"postgres", bin+"/pg_basebackup --checkpoint fast --no-sync --pgdata $dir/backup"+server)
	p.wantWords("pg_verifybackup", p.runOn(p.app, bin+"/pg_verifybackup $dir/backup"), "successfully verified")
}
