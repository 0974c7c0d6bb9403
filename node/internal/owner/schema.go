package owner

import "privapprox/protocol/schema"

// SetSchema signs a schema that replaces the folder's newest, and stores it there.
func (o *Owner) SetSchema(s *schema.Schema) (*schema.Published, error) {
	previous, err := o.directory.Schema()
	if err != nil {
		return nil, err
	}
	published, err := schema.Sign(o.key.Key, s, previous, o.options.Clock.Now())
	if err != nil {
		return nil, err
	}
	return published, o.directory.AddSchema(published.Raw)
}
