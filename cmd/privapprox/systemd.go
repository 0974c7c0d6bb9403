package main

import (
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"privapprox/node"
	"privapprox/protocol"
)

// unitText takes the role, the user, the binary, the folder and the writable paths.
const unitText = `[Unit]
Description=PrivApprox %s
Wants=network-online.target
After=network-online.target time-sync.target

[Service]
User=%s
ExecStart=%s run --dir %s
Restart=on-failure
RestartSec=5
# Exit code 2 is a wrong config, which a restart does not mend.
RestartPreventExitStatus=2
TimeoutStopSec=30
LimitNOFILE=65536
# A core dump would hold keys, and readings or shares.
LimitCORE=0
UMask=0077

ReadWritePaths=%s
ProtectSystem=strict
ProtectHome=read-only
NoNewPrivileges=yes
CapabilityBoundingSet=
PrivateDevices=yes
ProtectClock=yes
ProtectControlGroups=yes
ProtectHostname=yes
ProtectKernelLogs=yes
ProtectKernelModules=yes
ProtectKernelTunables=yes
ProtectProc=invisible
RestrictAddressFamilies=AF_INET AF_INET6 AF_UNIX AF_NETLINK
RestrictNamespaces=yes
RestrictRealtime=yes
RestrictSUIDSGID=yes
LockPersonality=yes
MemoryDenyWriteExecute=yes
SystemCallArchitectures=native
SystemCallFilter=@system-service

[Install]
WantedBy=multi-user.target
`

func systemdCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "systemd",
		Short: "Print a systemd unit that runs a node",
		Long:  "Print a hardened unit that runs this binary as the owner of the state folder.",
		Example: `  privapprox systemd --dir proxy | sudo tee /etc/systemd/system/privapprox.service
  sudo systemctl enable --now privapprox`,
		Args: cobra.NoArgs,
	}
	dir := dirFlag(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		unit, err := systemdUnit(*dir)
		if err == nil {
			_, err = fmt.Fprint(command.OutOrStdout(), unit)
		}
		return err
	}
	return command
}

func systemdUnit(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	config, err := node.ReadConfig(dir)
	if err != nil {
		return "", err
	}
	if config.Role == node.RoleAnalyst {
		return "", protocol.Invalidf("%s is an analyst's folder, which has nothing to run", dir)
	}
	binary, err := os.Executable()
	if err != nil {
		return "", err
	}
	var folder syscall.Stat_t
	if err := syscall.Stat(dir, &folder); err != nil {
		return "", err
	}
	owner := fmt.Sprint(folder.Uid)
	if account, err := user.LookupId(owner); err == nil {
		owner = account.Username
	}
	writable := unitWord(dir)
	// Even a reader of a SQLite file in WAL mode writes an index beside it.
	if readings := filepath.Dir(config.Client.Database); config.Role == node.RoleClient && readings != dir {
		writable += " " + unitWord("-"+readings)
	}
	// Only a command's arguments have variables expanded.
	return fmt.Sprintf(unitText, config.Role, owner, unitWord(binary), strings.ReplaceAll(unitWord(dir), "$", "$$"), writable), nil
}

func unitWord(text string) string { return strings.ReplaceAll(strconv.Quote(text), "%", "%%") }
