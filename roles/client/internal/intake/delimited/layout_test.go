package delimited

import "testing"

func FuzzDetect(f *testing.F) {
	f.Add("sep=;\ntitle\n;a;a\nDD.MM.YYYY;[W];\n01.02.2020;1.234,5;=\"07\"\n")
	f.Add("Time,A,,B,\nTime,x,y,x,y\n2020-01-01,1,\"2\n\",3,4\n")
	f.Fuzz(func(t *testing.T, head string) {
		layout, err := Detect(head, []string{"time"})
		if err != nil {
			return
		}
		if layout.NamesLine > layout.LastHeader {
			t.Fatalf("the names are below the header: %+v", layout)
		}
		for _, header := range layout.Headers {
			if len(header) != len(layout.Names) {
				t.Fatalf("header %q does not fit %q", header, layout.Names)
			}
		}
	})
}
