package main

import "github.com/spf13/cobra"

func ownerCommands() []*cobra.Command { return nil }
