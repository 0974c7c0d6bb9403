package roles

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"privapprox/protocol"
	"privapprox/protocol/schema"
	"privapprox/roles/durable"
)

// SchemaFolder is in a state folder, and has a file for each schema. None is ever
// replaced, so processes that add at once cannot put an older over a newer.
const SchemaFolder = "schemas"

const schemaSuffix = ".schema"

// Schema returns the newest schema in the state folder, or nil if there is none.
func (d *Directory) Schema() (*schema.Published, error) {
	path, err := d.newestSchema()
	if err != nil || path == "" {
		return nil, err
	}
	signed, err := durable.ReadSmall(path)
	if err != nil {
		return nil, err
	}
	published, err := schema.Open(signed, d.History().Fleet())
	if err != nil {
		return nil, fmt.Errorf("%s: %w; if the file is damaged, delete it and set the schema again", path, err)
	}
	return published, nil
}

// AddSchema verifies a schema, and stores it if it is the newest. It ignores an empty one.
func (d *Directory) AddSchema(signed protocol.Signed) error {
	if len(signed) == 0 {
		return nil
	}
	published, err := schema.Open(signed, d.History().Fleet())
	if err != nil {
		return protocol.Invalidf("%w", err)
	}
	// Names sort by time, and the digest settles a tie in the same way everywhere.
	digest := signed.Digest()
	path := filepath.Join(d.schemaFolder(), fmt.Sprintf("%020d-%x%s", published.Time.UnixMilli(), digest[:8], schemaSuffix))
	if newest, err := d.newestSchema(); err != nil || path <= newest {
		return err
	}
	if err := durable.MakeFolder(d.schemaFolder()); err != nil {
		return err
	}
	if err := durable.Create(path, signed); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

func (d *Directory) schemaFolder() string { return filepath.Join(filepath.Dir(d.folder), SchemaFolder) }

// newestSchema returns a path, or "" if there is no schema.
func (d *Directory) newestSchema() (string, error) {
	files, err := os.ReadDir(d.schemaFolder())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "", err
	}
	for _, file := range slices.Backward(files) {
		if strings.HasSuffix(file.Name(), schemaSuffix) {
			return filepath.Join(d.schemaFolder(), file.Name()), nil
		}
	}
	return "", nil
}
