package readings

import (
	"database/sql/driver"
	"os"
	"strings"
	"testing"
)

func TestARowThatAMappingFailsOnFailsItsDeviceAlone(t *testing.T) {
	const rows = `CREATE TABLE log (at, sensor, body); CREATE TABLE names (sensor, name);
		INSERT INTO log SELECT '2018-10-29 12:00:00', column1, column2
			FROM (VALUES (1, '{"kwh":0}'), (2, '{"kwh":1}'), (2, '{'), (3, '{"kwh":2}'), (4, '['), (NULL, '{'));
		INSERT INTO names VALUES (1, 1), (2, 2), (3, 3), (4, 4)`
	const (
		alone = "[[0] [] [2] [] []] failed 2, timed out 0, unreached 0, error true"
		void  = "[[] [] [] [] []] failed 0, timed out 0, unreached 5, error true"
	)
	for statement, want := range map[string]string{
		"SELECT at, sensor, body ->> 'kwh' AS kwh FROM log":                                   alone,
		"SELECT at, name AS sensor, body ->> 'kwh' AS kwh FROM log JOIN names USING (sensor)": alone,
		"SELECT at, sensor, sum(body ->> 'kwh') AS kwh FROM log GROUP BY at, sensor":          void,
		"SELECT at, body ->> 'id' AS sensor, 1 AS kwh FROM log":                               void,
		"SELECT at, sensor, 1 AS kwh FROM log WHERE json_extract(body, '$.kwh') >= 0":         void,
		"SELECT at, sensor, kwh FROM log":                                                     void,
	} {
		s, _ := foreign(t, rows, Mapping{Select: statement, Time: "at", Device: "sensor"})
		s.Gateway = true
		t.Run(statement, func(t *testing.T) { expect(t, s, hourly(t, "SELECT kwh FROM readings"), everything, "1 2 3 4 5", want) })
	}
}

func TestAGatewayThatCannotReadReachesNobody(t *testing.T) {
	s := atNoon(t, "a,1")
	if err := os.WriteFile(s.Path, []byte(strings.Repeat("damaged ", 100)), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, mode := range []string{"", summedMode} {
		q := hourly(t, "SELECT kwh FROM readings", mode)
		expect(t, s, q, everything, "a b", "[[] []] failed 0, timed out 0, unreached 2, error true")
		expect(t, Source{Path: s.Path}, q, everything, "a", "[[]] failed 1, timed out 0, unreached 0, error true")
	}
}

func TestRowsComeInTimeOrderWithoutSQLiteSorting(t *testing.T) {
	s := gateway(t, "time,device,kwh\n2018-10-29T12:30:00Z,a,3\n2018-10-29T12:10:00Z,b,9\n"+
		"2018-10-29T12:10:00Z,a,2\n2018-10-29T12:30:00Z,a,1\n2018-10-29T12:00:00Z,a,x\n")
	alter(t, s, "CREATE TABLE unindexed AS SELECT * FROM readings")
	mapped := s
	mapped.Tables = []Mapping{{Name: "mapped", From: "readings"}}
	for table, s := range map[string]Source{"readings": s, "unindexed": s, "mapped": mapped} {
		q := hourly(t, "SELECT group_concat(kwh) = 'x,2,3,1' FROM "+table)
		expect(t, s, q, everything, "b a", "[[0] [1]]")
		e, err := s.newEvaluator(t.Context(), q, q.EpochAt(noon), everything)
		if err != nil {
			t.Fatal(err)
		}
		sql, keyed, err := e.scanner.statement(t.Context(), e.scanner.tables[0], []string{"a", "b"})
		if err != nil || keyed == (table == "readings") {
			t.Errorf("%s: keyed %t, %v", table, keyed, err)
		}
		err = e.scanner.db.each(t.Context(), "EXPLAIN "+sql, nil, func(row []driver.Value) error {
			if row[1] == "SorterOpen" || row[1] == "OpenEphemeral" {
				t.Errorf("the scan of %s can spill to a file: %s", table, row[1])
			}
			return nil
		})
		if err != nil {
			t.Error(err)
		}
		e.close()
	}
}
