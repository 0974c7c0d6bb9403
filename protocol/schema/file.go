package schema

import (
	"errors"

	"github.com/pelletier/go-toml/v2"

	"privapprox/protocol/tomlfile"
)

// Parse reads a schema file and checks it. name is used in errors, which are of type *tomlfile.Error.
func Parse(name string, data []byte) (*Schema, error) {
	s := new(Schema)
	file, err := tomlfile.Decode(name, data, s)
	if err != nil {
		return nil, err
	}
	if wrong, ok := errors.AsType[*tomlfile.Error](s.Check()); ok {
		return nil, file.Errorf(wrong.Key, "%s", wrong.Message)
	}
	return s, nil
}

// TOML returns a file that Parse reads as the same schema.
func (s *Schema) TOML() ([]byte, error) { return toml.Marshal(s) }
