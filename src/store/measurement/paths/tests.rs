use super::*;
use crate::measurement::{Measured, Purpose};

const CLEAN: &str = "tap,antenna,gain_db,phase_deg,delay_ns\n0,0,-60,90,10\n0,1,-62.5,0,12\n2,0,-66,-45,20\n";

fn parse(text: &str) -> Result<(Paths, String)> {
    let (measured, warnings) = Measured::parse(text, &SweepFormat::default(), Purpose::Levels)?;
    Ok((measured.paths().expect("it is a channel file").clone(), warnings.join("\n")))
}

#[test]
fn rows_of_one_link_add_as_paths() {
    let (paths, _) =
        parse("tap,gain_db,phase_deg,delay_ns\n0,-20,0,35\n1,-20,90,-5\n0,-26.0206,180,5\n").unwrap();
    assert!((paths.gain(0, 0) - 0.05).norm() < 1e-6 && (paths.gain(1, 0) - Complex64::I * 0.1).norm() < 1e-9);
    let nanoseconds =
        [paths.delay(0), paths.delay(1), paths.longest_echo(), paths.strongest_delay(0, 0).unwrap()];
    assert_eq!(nanoseconds.map(|delay| (delay * 1e9).round()), [10.0, 0.0, 30.0, 35.0]);
}

#[test]
fn files_as_people_save_them_give_the_clean_result() {
    let clean = parse(CLEAN).unwrap().0;
    assert_eq!((clean.taps(), clean.antennas(), clean.gain(1, 0)), (3, 2, Complex64::ZERO));
    for text in [
        &csv(&clean),
        "Bench 2\n\nTap;RX antenna;Gain (dB);Phase (°);Delay (µs);note\n2;0;\u{2212}66;-45;0,02;\n0;1;-62,5;0;0,012;a\n0;0;-60 dB;90°;10 ns\n",
        "tap,antenna,gain,phase,delay\n,,dB,rad,us\n0,0,-60,1.5707963,0.01\n0,1,-62.5,0,0.012\n2,0,-66,-0.7853982,0.02\n",
        "tap,antenna,gain_db,phase_deg,delay_ns,freq_hz\n-,-,(dB),(°),(ns),Hz\n0,0,-60,90,10,1\n0,1,-62.5,0,12,1\n2,0,-66,-45,20,1\n",
        "# tap ant path_gain_db phase_rad tau_s\n0 0 -60 1.5707963 1e-8\n0 1 -62.5 0 1.2e-8\n2 0 -66 -0.7853982 2e-8\n1 0 -inf nan -1\n",
    ] {
        let (paths, warnings) = parse(text).unwrap();
        assert_eq!((csv(&paths), warnings), (csv(&clean), String::new()), "{text}");
    }
}

#[test]
fn what_cannot_be_read_is_refused_with_its_line() {
    for (text, line, fix) in [
        ("tap,gain\n0,0.5\n", 1, "name the column gain_db"),
        ("tap,gain_db,phase\n0,-50,1.2\n", 1, "the unit that phase_deg implies"),
        ("tap,gain_db,delay_slots\n0,-50,1\n", 1, "the unit that delay_ns implies"),
        ("tap,gain_db,phase_deg,Phase (deg)\n0,-50,1,2\n", 1, "rename"),
        ("tap,antenna,gain_db\n0,1,-50\n0,2,-50\n", 1, "count the antennas from 0"),
        ("tap,antenna,gain_db\n0,0,-50\n0,4,-50\n", 3, "from 0 to 3"),
        ("tap,gain_db,phase_deg\n0,-50,\n", 2, "the phase \"\" is not a number"),
        ("tap,gain_db\n0,9.91e37\n", 2, "write -inf"),
        ("tap,gain_db\n0,-50 dBm\n", 2, "number of dB"),
        ("tap,gain_db\n0,-inf\n", 1, "every gain"),
        ("tap,gain_db,delay_ns\n,dB,us\n0,-50,1\n", 1, "contradicts"),
        ("tap,gain_db,delay (\u{fffd}s)\n0,-50,1\n", 1, "UTF-8"),
        ("tap,gain_db,Angle\n0,-61,5\n", 1, "no column phase_deg"),
        ("tap,gain_db\n0,61\n1,55\n", 1, "--rssi-sign negative"),
        ("tap,gain_db\n1,-61\n2,-55\n", 1, "--first-tap 1"),
        ("tap,gain_db\n0,-61\n0,-61\n", 1, "--rows all"),
        ("tap,gain_db\n", 1, "no rows"),
        ("tap,gain_db,format_version\n0,-50,2\n", 2, "use a later padsm"),
    ] {
        let error = parse(text).unwrap_err().to_string();
        assert!(error.starts_with(&format!("line {line}: ")) && error.contains(fix), "{error}");
    }
}

#[test]
fn rows_that_differ_in_an_index_column_are_not_added_unasked() {
    let file =
        |column| format!("tap,{column},gain_db,phase_deg\n0,0,-20,0\n0,1,-20,180\n1,0,-40,0\n1,1,-40,0\n");
    for column in ["rx_idx", "receiver", "freq_hz", "snapshot", "time_s"] {
        let (text, condition) = (file(column), format!("{column}=0"));
        let error = parse(&text).unwrap_err().to_string();
        assert!(error.starts_with("line 3: ") && error.contains(&format!("--rows {condition}")), "{error}");
        for (rows, gain) in [(&*condition, 0.1), ("all", 0.0)] {
            let format = SweepFormat { rows: Some(vec![rows.into()]), ..SweepFormat::default() };
            assert!(
                (super::parse(&find_header(&text).unwrap(), &format).unwrap().gain(0, 0) - gain).norm()
                    < 1e-9
            );
        }
    }
    assert!(["path_id", "bounces", "aoa_deg"].iter().all(|column| parse(&file(column)).is_ok()));
    assert!(parse("id,tap,gain_db,phase_deg\n1,0,-20,0\n2,0,-20,9\n3,1,-40,0\n").is_ok());
}

#[test]
fn a_sweep_that_notes_the_radios_gain_is_still_a_sweep() {
    for header in ["tap,rssi_db,gain_db", "tap,Power (dBm),gain"] {
        let (measured, _) =
            Measured::parse(&format!("{header}\n0,-61,30\n"), &SweepFormat::default(), Purpose::Levels)
                .unwrap();
        assert_eq!((measured.paths(), measured.levels().by_tap()), (None, vec![-61.0]));
    }
}
