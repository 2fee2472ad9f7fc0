use super::*;
use crate::text;
use padsm_common::math::random;
use padsm_phy::waveform::MAX_TAPS;

const CLEAN: &str = "tap,rssi_db\n0,-61.5\n1,-50.25\n3,-70\n";

fn parse(text: &str) -> Result<Levels> {
    Levels::parse(text, &SweepFormat::default()).map(|(levels, _)| levels)
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    for text in [
        "Tap;RSSI_dB\n0;-61,5\n1;-50,25\n3;-70\n;\n",
        "sep=,\nBench 2: \"tap and rssi_db, Monday\n\n TAP , Rssi (dB) \n3, -70\n\n1, \u{2212}50.25\n0,-61.5",
        "Levels as tap and rssi_db\nnote\trssi_db\ttap\n\"a\tb\nc\"\t-61,5\t0\n\t-50.25 dB\t1.0\n\t-7E+01\t3\t\t\n",
        "# tap rssi_db\n0.0e+00  -61.5\n# moved the horn\n1   -50.25\n3 -70\n",
        "Levels as tap and rssi_db\ntap rssi_db\n0 -61.5\ntap rssi_db\n1 -50.25\n3 -70\n",
        ",\"tap\",\"rssi_db\"\n7,\"0\",\"-61,5\"\n,tap,rssi_db\n8,1,-50.25\n9,3,-70\n",
    ] {
        assert_eq!(parse(text).unwrap(), parse(CLEAN).unwrap(), "{text}");
    }
    assert_eq!(parse(CLEAN).unwrap().by_tap(), [-61.5, -50.25, f64::NEG_INFINITY, -70.0]);
}

#[test]
fn repeated_taps_are_averaged_in_linear_power() {
    let levels = parse("tap,rssi_db\n0,-40\n1,-45\n0,-80\n").unwrap();
    assert!((levels.by_tap()[0] + 43.0099).abs() < 1e-4);
    assert_eq!(levels.strongest(1).unwrap(), [0]);
    assert!(levels.strongest(3).unwrap_err().to_string().contains("only 2 taps"));
}

#[test]
fn a_bad_row_is_named_with_its_line() {
    for (text, expected) in [
        ("title\n\ntap,rssi_db\n0,-3\n\n\n1,\n", "line 7: the level of tap 1 is empty"),
        ("tap,rssi_db,note\n0,-3,\"a\nb\"\n1\n", "line 4: the level of tap 1 is empty"),
        ("tap,rssi_db\n0,n/a\n", "line 2: the level \"n/a\""),
        ("rssi_db,tap\n#N/A,0\n", "line 2: the level \"#N/A\""),
        ("tap,rssi_db\n0,NaN\n", "line 2: the level \"NaN\""),
        ("tap;rssi_db\n0;-1.234,5\n", "line 2: the level"),
        ("tap,rssi_db\n0,-61,5\n", "line 2: the row has more cells"),
        ("tap,rssi_db\n255,-3\n", "line 2: the tap \"255\""),
        ("tap,rssi_db,unit\n0,-3,dBm\n1,-3,dBFS\n", "line 3: levels in dBm and in dBFS"),
        ("tap,rssi_db,format_version\n0,-3,2\n", "line 2: the format version is 2"),
        ("tap,rssi_db,rssi_db\n", "line 1: two columns"),
        ("tap,rssi_db\n", "line 1: there are no rows"),
        ("0,-3\n", "line 1: there is no header"),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(error.starts_with(expected), "{error}");
    }
}

#[test]
fn damaged_files_give_usable_levels_or_an_error() {
    let mut random = random(1, &[]);
    let outcomes =
        (0..3000).map(|_| parse(&String::from_utf8_lossy(&text::damage(CLEAN.as_bytes(), &mut random))));
    let read: Vec<_> = outcomes.flatten().collect();
    assert!((100..2900).contains(&read.len()));
    assert!(read.iter().flat_map(Levels::iter).all(|(tap, level)| tap < MAX_TAPS && level <= 400.0));
}

fn warnings(text: &str) -> String {
    Levels::parse(text, &SweepFormat::default()).unwrap().1.join("\n")
}

#[test]
fn other_names_and_a_column_for_each_tap_give_the_clean_result_with_no_warning() {
    let rows = CLEAN.split_once('\n').unwrap().1;
    let long = [
        "Tap,RSSI (dBm)",
        "Tap no.,Mean RX power [dBFS]",
        "antenna,level",
        "port_index,S21 (dB)",
        "tap #,dBm",
    ];
    let wide = [
        "time,tap0,tap1,tap3\n0.0,-61.5,-50.25,-70\n1.0,-61.5,-50.25,-70\n",
        "Run 7\nRSSI tap 3 (dBm);RSSI tap 1 (dBm);RSSI tap 0 (dBm);temp 1\n-70;-50,25;-61,5;21\n",
        ",rssi_0,rssi_1,rssi_3\n,-61.5,-50.25,-70\n",
        "# t ant0_db ant1_db ant3_db\n0 -61.5 -50.25 -70\n",
        "time,port,tap,tx power,rssi,power\n0,9,tap0,5,-61.5,1\n0,9,Tap 1,5,-50.25,1\n0,9,T3,5,-70,1\n",
    ];
    for text in long.map(|header| format!("{header}\n{rows}")).into_iter().chain(wide.map(String::from)) {
        assert_eq!(
            (parse(&text).unwrap(), warnings(&text)),
            (parse(CLEAN).unwrap(), String::new()),
            "{text}"
        );
    }
    assert_eq!(parse("time,0,1,2\n5,-1,-2,-3\n").unwrap().by_tap(), [-1.0, -2.0, -3.0]);
}

#[test]
fn a_header_that_is_not_understood_is_quoted() {
    for (text, expected) in [
        (
            "Monday, lab 2\n\nZweig;Pegel\n0;-3\n",
            "line 3: there is no header with the columns tap and rssi_db; this one has \"Zweig\", \"Pegel\"",
        ),
        ("tap,power_mw\n0,1e-6\n", "this one has \"tap\", \"power_mw\""),
        ("tap,rssi_dbm,rssi_dbfs\n0,-3,-9\n", "any of \"rssi_dbm\", \"rssi_dbfs\" could hold the level"),
        ("tap0,tap1,tap_1\n-1,-2,-3\n", "tap 1 has two columns"),
        ("tap,power,unit\n0,1e-6,mW\n", "have to be in dB"),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_marker_is_left_out_only_where_it_is_far_from_the_other_readings() {
    for (offset, marker) in
        [(0, "127"), (0, "0"), (38, "0.0"), (0, "255"), (0, "-999"), (0, "9.91E37"), (0, "70")]
    {
        let rows = format!("0,{}\n1,{}\n", offset - 50, offset - 70);
        let text = format!("tap,rssi_db\n{}1,{marker}\n{rows}", rows.repeat(4));
        assert_eq!(parse(&text).unwrap().by_tap(), [offset - 50, offset - 70].map(f64::from), "{text}");
        assert!(warnings(&text).starts_with("line 10: ") && warnings(&text).contains("left out"), "{text}");
    }
    let alone = "tap,rssi_db\n0,-50\n1,-60\n2,0\n";
    assert_eq!(parse(alone).unwrap().by_tap(), [-50.0, -60.0, f64::NEG_INFINITY]);
    // Levels relative to the strongest tap.
    assert_eq!(warnings("tap,rssi_db\n0,0\n1,-4\n2,-30\n"), "");
    let far = "tap,rssi_db\n0,0\n1,-24\n";
    assert!(parse(far).unwrap().by_tap() == [0.0, -24.0] && warnings(far).contains("was kept"));
}

#[test]
fn minus_infinity_is_no_power() {
    for word in ["-inf", "-Inf", "\u{2212}∞", "-Infinity dBm"] {
        let levels = parse(&format!("tap,rssi_db\n0,-50\n0,{word}\n1,{word}\n")).unwrap();
        assert!((levels.by_tap()[0] + 53.0103).abs() < 1e-4 && levels.by_tap()[1] == f64::NEG_INFINITY);
        assert!(levels.strongest(2).is_err());
    }
}
