package node

import (
	"reflect"
	"testing"

	"privapprox/node/internal/folder"
	"privapprox/node/internal/run"
)

// The public types are copies, so a field that is added to one side must be added to the other.
func TestPublicTypesHaveTheInternalFields(t *testing.T) {
	fields := func(of reflect.Type) (list []string) {
		for field := range of.Fields() {
			list = append(list, field.Name+" "+string(field.Tag))
		}
		return list
	}
	for public, internal := range map[reflect.Type]reflect.Type{
		reflect.TypeFor[Config]():  reflect.TypeFor[folder.Config](),
		reflect.TypeFor[Status]():  reflect.TypeFor[run.Status](),
		reflect.TypeFor[Options](): reflect.TypeFor[folder.Options](),
	} {
		if got, want := fields(public), fields(internal); !reflect.DeepEqual(got, want) {
			t.Errorf("%v has %q, and %v has %q", public, got, internal, want)
		}
	}
}
