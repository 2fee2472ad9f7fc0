use super::*;
use crate::measurement::{Purpose, SweepFormat};
use crate::text;
use padsm_common::math::{complex_gaussian, random, to_db};
use padsm_phy::waveform::MAX_TAPS;

const CLEAN: &str = "tap,rssi_db\n0,-61.5\n1,-50.25\n3,-70\n";

fn parse(text: &str) -> Result<Levels> {
    read(text, "", Purpose::Levels)
}

/// Reads a file with a flag such as `--rows all`, or with none.
fn read(text: &str, flag: &str, purpose: Purpose) -> Result<Levels> {
    let (mut format, (name, value)) = (SweepFormat::default(), flag.split_once(' ').unwrap_or_default());
    let words = Vec::from_iter(value.split(',').map(String::from));
    match name {
        "--rows" => format.rows = Some(words),
        "--no-reading" => format.no_reading = Some(words),
        "--columns" => format.columns = words.try_into().ok(),
        "--first-tap" => format.first_tap = value.parse().ok(),
        "--rssi-sign" => format.unsigned = Some(value == "negative"),
        _ => assert_eq!(flag, ""),
    }
    super::parse(text, &format, purpose).map(|(levels, _)| levels)
}

#[track_caller]
fn assert_levels(levels: Result<Levels>, expected: &[f64]) {
    let levels = levels.unwrap().by_tap();
    let is_near = |(a, b): (&f64, &f64)| a == b || (a - b).abs() < 0.02;
    assert!(levels.len() == expected.len() && levels.iter().zip(expected).all(is_near), "{levels:?}");
}

/// Asserts that `text` is refused with a message that suggests `flag`, and that with this flag it gives the
/// `expected` levels.
#[track_caller]
fn assert_settled_by(text: &str, flag: &str, expected: &[f64]) {
    let error = parse(text).expect_err(text).to_string();
    assert!(error.starts_with("line ") && error.contains(flag), "{error}");
    assert_levels(read(text, flag, Purpose::Levels), expected);
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    for text in [
        "Tap;RSSI_dB\n0;-61,5\n1;-50,25\n3;-70\n;\n",
        "sep=,\nBench 2: \"tap and rssi_db, Monday\n\n TAP , Rssi (dB) \n3, -70\n\n1, \u{2212}50.25\n0,-61.5",
        "Levels as tap and rssi_db\nnote\trssi_db\ttap\n\"a\tb\nc\"\t-61,5\t0\n\t-50.25 dB\t1.0\n\t-7E+01\t3\t\t\n",
        "# tap rssi_db\n0.0e+00  -61.5\n# moved the horn\n1   -50.25\n3 -70\n",
        "Levels as tap and rssi_db\ntap rssi_db\n0 -61.5\ntap rssi_db\n1 -50.25\n3 -70\n",
        "tap,rssi_db\n-,-\n0,-61.5\n1,-50.25\n3,-70\n",
        "tap,time,rssi\n\n-,[s],[dBm]\n0,1,-61.5\n1,2,-50.25\ntap,time,rssi\n-,[s],[dBm]\n3,3,-70\n",
        "tap,x_m,freq_hz,rx,power (dBW)\n0,1,2450000100,0,-91.5\n1,2,2.45e9,0,-80.25\n3,3,2.45e9,0,-100\n0,1,2.45e9,0,-91.5\n",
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
    super::parse(text, &SweepFormat::default(), Purpose::Levels).unwrap().1.join("\n")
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
        ("tap,power,unit\n0,1e-6,mV\n", "have to be in dB"),
        ("tap,signal (%)\n0,70\n", "have to be in dB"),
        ("tap,rssi_db\n,mW\n0,1e-6\n", "two different units"),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn linear_powers_are_converted_wherever_their_unit_stands() {
    for (text, flag) in [
        ("tap,power,unit\n0,1e-6,mW\n1,1e-8,W\n", ""),
        ("tap,power\n,uW\n0,0.001\n1,0.01\n", ""),
        ("tap,power\n0,1 nW\n1,-50 dBm\n", ""),
        ("tap,power_mw\n0,1e-6\n1,1e-5\n", "--columns tap,power_mw"),
    ] {
        assert_levels(read(text, flag, Purpose::Levels), &[-60.0, -50.0]);
    }
}

#[test]
fn a_sign_or_a_first_tap_in_doubt_is_refused_until_its_flag_is_given() {
    assert_settled_by("tap,rssi\n0,61\n1,50\n", "--rssi-sign negative", &[-61.0, -50.0]);
    assert_settled_by("tap,rssi_dbm\n0,61\n1,50\n", "--rssi-sign as-written", &[61.0, 50.0]);
    assert_settled_by("tap,rssi\n1,-61\n2,-50\n", "--first-tap 1", &[-61.0, -50.0]);
    assert_levels(parse("tap,power_dbm\n0,3\n1,5\n"), &[3.0, 5.0]);
}

#[test]
fn an_outlier_that_may_mean_no_reading_is_refused_until_it_is_named() {
    let marks = ["127", "0", "-1", "255", "70", "-20.5", "-128", "-110"].map(|mark| (0, mark));
    for (offset, mark) in marks.into_iter().chain([(38, "0")]) {
        let rows = format!("0,{}\n1,{}\n", offset - 50, offset - 70);
        let text = format!("tap,rssi_db\n{}1,{mark}\n{rows}", rows.repeat(4));
        assert_settled_by(&text, &format!("--no-reading {mark}"), &[offset - 50, offset - 70].map(f64::from));
        assert!(parse(&text).unwrap_err().to_string().starts_with("line 10: "));
    }
    assert_settled_by(
        "tap,rssi_db\n0,-50\n1,-60\n2,-1\n",
        "--no-reading -1",
        &[-50.0, -60.0, f64::NEG_INFINITY],
    );
    assert_settled_by("tap,rssi_db\n0,0\n1,-24\n", "--no-reading none", &[0.0, -24.0]);
    // Declaring one "no reading" marker must not suppress the error for another marker, or for missing minus
    // signs.
    let error =
        read("tap,rssi\n0,-50\n0,n/a\n1,-60\n1,-1\n", "--no-reading n/a", Purpose::Levels).unwrap_err();
    assert!(error.to_string().contains("--no-reading n/a,-1"));
    let unsigned = "tap,rssi\n0,50\n1,60\n2,-1\n";
    assert!(parse(unsigned).is_err());
    assert!(
        read(unsigned, "--no-reading -1", Purpose::Levels).unwrap_err().to_string().contains("--rssi-sign")
    );

    let impossible = "tap,rssi_db\n0,-50\n0,-999\n1,9.91E37\n1,-60\n";
    assert!(
        parse(impossible).unwrap().by_tap() == [-50.0, -60.0] && warnings(impossible).contains("left out")
    );
}

#[test]
fn normalised_levels_dead_taps_and_fading_logs_are_not_refused() {
    for text in
        ["tap,rssi\n0,0\n1,-4\n2,-30\n", "tap,rssi\n0,-35\n1,-99\n2,-128\n", "tap,rssi\n0,2\n1,-1\n2,-6\n"]
    {
        assert_eq!(warnings(text), "");
    }
    let mut random = random(2, &[]);
    let mut rayleigh_log = |readings: usize| {
        let mut level =
            |tap| to_db(complex_gaussian(&mut random).norm_sqr().into()).round() - 50.0 - 4.0 * tap as f64;
        String::from_iter((0..8 * readings).map(|row| format!("{},{}\n", row % 8, level(row % 8))))
    };
    let refused =
        (0..300).filter(|n| parse(&format!("tap,rssi\n{}", rayleigh_log([1, 5, 30][n % 3]))).is_err());
    assert!(refused.count() <= 3);
}

#[test]
fn separate_measurements_are_not_averaged_unasked() {
    for column in ["x_m", "rx_id", "Antenna", "Frequency (MHz)", "valid", "tx_power", "gain_db"] {
        let text = format!("tap,{column},rssi\n0,1,-50\n1,1,-60\n0,0,-70\n1,0,-55\n");
        let name = column.replace(" (MHz)", "__MHz");
        assert_settled_by(&text, &format!("--rows {name}=1"), &[-50.0, -60.0]);
        assert_settled_by(&text, "--rows all", &[-52.97, -56.82]);
        // The mixed measurements agree on the two strongest taps, but not on the single strongest.
        assert!(
            read(&text, "", Purpose::Strongest(2)).is_ok() && read(&text, "", Purpose::Strongest(1)).is_err()
        );
        assert!(read(&text, &format!("--rows {name}=7"), Purpose::Levels).is_err());
    }
}

#[test]
fn a_sweeps_flags_are_honoured() {
    let flagged = |rows: &str| format!("tap,rssi_db,flags,format_version\n{}", rows.replace('\n', ",1\n"));
    let noise = "0,-40,no_beacon\n1,-41,no_beacon\n";
    assert!(parse(&flagged(noise)).unwrap_err().to_string().contains("no_beacon"));
    assert_levels(parse(&flagged(&format!("{noise}0,-60,\n1,-50,\n"))), &[-60.0, -50.0]);
    assert_levels(parse(&flagged("0,-60,dead\n1,-50,\n")), &[f64::NEG_INFINITY, -50.0]);
    assert_settled_by(&flagged("0,-60,stuck_on\n1,-50,\n"), "--rows all", &[-60.0, -50.0]);
    let clipped = flagged("0,-1,clipping\n1,-2,clipping\n2,-9,\n");
    assert!(
        read(&clipped, "", Purpose::Strongest(2)).is_ok()
            && read(&clipped, "", Purpose::Strongest(1)).is_err()
    );
}

#[test]
fn levels_become_gains_by_what_the_file_states() {
    let gains = |text: &str, offset_db| read(text, "", Purpose::Channel { offset_db });
    let own = |rest: &str| {
        format!(
            "tap,rssi_db,unit,snr_db,floor_db,symbol_rate,sps,offset_db,source,format_version\n0,{rest},1\n"
        )
    };
    let emulated = own("-56.99,dBFS,0,-60,2e6,4,,\"emulated office, seed 1, 5 dBm, full scale -34 dBm\"");
    assert_levels(gains(&emulated, None), &[-99.0]);
    assert_levels(gains(&emulated, Some(-39.0)), &[-56.99]);
    assert!(gains(&emulated, Some(-3.0)).unwrap_err().to_string().contains("-39.0 dB"));
    assert_levels(
        gains(&own("-64,dBm,30,-94,2e6,4,-34,\"emulated x, seed 1, 0 dBm, full scale -34 dBm\""), None),
        &[-64.0],
    );
    // The noise in 8 MHz at a noise figure of 7 dB is -97.97 dBm.
    assert_levels(gains(&own("-30,dBFS,30,-60,2e6,4,,a radio"), None), &[-67.97]);
    assert_levels(gains("tap,rssi_dbm,tx_power\n0,-50,10\n", None), &[-60.0]);
    for text in [&*own("-30,dBFS,,,2e6,4,,a radio"), "tap,rssi (dBFS)\n0,-30\n"] {
        assert!(gains(text, None).unwrap_err().to_string().contains("channel.measured_offset"));
        assert_levels(gains(text, Some(-34.0)), &[-30.0]);
    }
    assert!(gains("tap,rssi_db,phase_deg\n0,-50,9\n", None).unwrap_err().to_string().contains("--columns"));
}

#[test]
fn minus_infinity_is_no_power() {
    for word in ["-inf", "-Inf", "\u{2212}∞", "-Infinity dBm"] {
        let levels = parse(&format!("tap,rssi_db\n0,-50\n0,{word}\n1,{word}\n")).unwrap();
        assert!((levels.by_tap()[0] + 53.0103).abs() < 1e-4 && levels.by_tap()[1] == f64::NEG_INFINITY);
        assert!(levels.strongest(2).is_err());
    }
}
