//! `sweep`, `select`, and sweeps as input.

use std::io::{BufRead, BufReader};

use serde_json::{Value, json};

use crate::sandbox::{Sandbox, interrupt};

fn levels(result: &Value) -> Vec<f64> {
    result["rssi_db"].as_array().unwrap().iter().map(|level| level.as_f64().unwrap()).collect()
}

#[test]
fn sweep_select_tx_and_link_agree_on_the_taps() {
    let sandbox = Sandbox::new();
    let sweep = sandbox.run("sweep --env canyon --seed 3 --output sweep.csv --json").exits(0).json();
    assert_eq!(levels(&sweep).len(), 100);
    for command in [
        "select sweep.csv",
        "tx --frames 1 --taps-from sweep.csv --record sent",
        "link --frames 1 --env canyon --seed 3",
    ] {
        assert_eq!(
            sandbox.run(&format!("{command} --json")).exits(0).json()["taps"],
            sweep["taps"],
            "{command}"
        );
    }
    let mut table = csv::Reader::from_path(sandbox.path("sweep.csv")).unwrap();
    let names = table.headers().unwrap().clone();
    assert!(names.iter().take(2).eq(["tap", "rssi_db"]) && names.iter().any(|name| name == "dwell_slots"));
    assert_eq!(table.records().map(Result::unwrap).count(), 100);
}

#[test]
fn levels_follow_the_power_and_the_offset() {
    let run = |flags| Sandbox::new().run(&format!("sweep --narrowband --json {flags}")).exits(0).json();
    let (plain, shifted) = (run(""), run("--power-dbm 6 --offset-db -30"));
    assert_eq!((&plain["unit"], &shifted["unit"]), (&json!("dBFS"), &json!("dBm")));
    assert!(
        levels(&plain)
            .iter()
            .zip(levels(&shifted))
            .all(|(plain, shifted)| (shifted - plain + 24.0).abs() < 0.1)
    );
}

#[test]
fn a_beacon_on_dc_gives_the_right_taps_and_taps_from_noise_are_not_called_the_strongest() {
    let link = |flags: &str| Sandbox::new().run(&format!("link --frames 1 {flags}")).text();
    for offset in ["1MHz", "-1MHz", "0.99MHz"] {
        assert!(link(&format!("--set radio.carrier_offset={offset}")).contains("3, 7, 8, 9 (the strongest)"));
    }
    assert!(link("--power-dbm -70").contains("(picked with no beacon)"));
}

#[test]
fn faults_are_put_into_words() {
    let sandbox = Sandbox::new();
    sandbox.run("sweep --power-dbm -120").exits(1).says("no beacon");
    sandbox.run("sweep --set radio.full_scale=-70").exits(0).says("clipping on tap");
    sandbox.run("sweep --set switch.stuck_on=7").exits(0).says("tap 7 seems stuck on");
    let text = sandbox.run("sweep --set switch.dead=7").exits(0).says("tap 7 adds nothing").text();
    assert!(
        text.contains('█') && text.contains("dead") && text.lines().all(|line| line.chars().count() <= 80),
        "{text}"
    );
}

#[test]
fn a_continuous_sweep_has_timestamps_and_keeps_its_rows_at_ctrl_c() {
    let sandbox = Sandbox::new();
    let mut child = sandbox.start("sweep --continuous --interval 0.02 --output -");
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines();
    let rows: Vec<_> = lines.by_ref().take(1 + 3 * 16).map(Result::unwrap).collect();
    let column = rows[0].split(',').position(|name| name == "time_s").unwrap();
    let time = |row: usize| rows[row].split(',').nth(column).unwrap().parse::<f64>().unwrap();
    assert!((time(33) - time(1) - 0.04).abs() < 1e-3);
    std::thread::spawn(move || lines.count());
    interrupt(child).exits(0).says("complete; the latest is shown");

    let child = sandbox.start("sweep --count 1000000 --output log.csv --json");
    while !sandbox.path("log.csv.partial").metadata().is_ok_and(|file| file.len() > 0) {
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    let sweeps = interrupt(child).exits(1).json()["sweeps"].as_u64().unwrap() as usize;
    assert!(sweeps > 0 && sandbox.read("log.csv.partial").lines().count() > 16 * sweeps);
    sandbox.run("select log.csv.partial").exits(0);
}

#[test]
fn a_sweep_from_excel_becomes_the_emulators_channel() {
    let sandbox = Sandbox::new();
    let text = "\u{feff}Bench 2\r\nTap;RSSI_dB;Note\r\n5;\u{2212}52,5;\r\n0;-70;weak\r\n1;-55;\r\n;;\r\n2;-61;\r\n4;-58,25;\r\n";
    std::fs::create_dir(sandbox.path("bench")).unwrap();
    sandbox.write("bench/levels [2].csv", text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    sandbox
        .write("bench/setup.toml", "[channel]\nmeasured = \"levels [2].csv\"\nmeasured_offset = \"-3 dB\"\n");
    let result = sandbox.run("link bench/setup.toml --frames 20 --json").exits(0).json();
    assert_eq!(result["taps"], json!([1, 2, 4, 5]));
    for (received, level) in
        result["tap_received_dbm"].as_array().unwrap().iter().zip([-55.0, -61.0, -58.25, -52.5])
    {
        assert!((received.as_f64().unwrap() - level + 3.0).abs() < 0.2, "{result}");
    }
    assert_eq!(sandbox.run("sweep bench/setup.toml --json").exits(0).json()["flags"]["dead"], json!([3]));
}

#[test]
fn an_unusable_sweep_file_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("gap.csv", "tap,rssi_db\n0,-50\n1,\n");
    sandbox.write("short.csv", "tap,rssi_db\n0,-50\n");
    std::fs::File::create(sandbox.path("huge.csv")).unwrap().set_len(1 << 32).unwrap();
    sandbox.run("select gap.csv").exits(2).says("gap.csv, line 3: the level of tap 1 is empty");
    sandbox.run("link --measured gap.csv").exits(2).says("line 3");
    sandbox.run("select short.csv").exits(2).says("lower --nt");
    sandbox.run("select huge.csv").exits(2).says("limit of 64 MiB");
}

/// Rows of levels whose strongest taps are 1, 3, 4 and 5, numbered from `first`.
fn rows(first: usize) -> String {
    let levels = [-51.5, -40.25, -62.5, -38.75, -45.5, -44.5, -70.0, -66.0];
    levels.iter().zip(first..).map(|(level, tap)| format!("{tap},{level}\n")).collect()
}

#[test]
fn a_doubtful_sweep_is_refused_and_its_flag_settles_it_in_every_command() {
    let sandbox = Sandbox::new();
    for (rows, cause, flag) in [
        (rows(0).replace('-', ""), "without its minus sign", "--rssi-sign negative"),
        (rows(1), "counts from 1", "--first-tap 1"),
        (rows(0).repeat(20) + "6,127\n", "line 162", "--no-reading 127"),
        (rows(0).repeat(20) + "6,-1\n", "line 162", "--no-reading -1"),
    ] {
        sandbox.write("s.csv", format!("tap,rssi_db\n{rows}"));
        for command in
            ["select s.csv", "tx --frames 1 --record sent --taps-from s.csv", "check --measured s.csv"]
        {
            sandbox.run(command).exits(2).says(cause).says(flag);
            let settled = sandbox.run(&format!("{command} {flag} --json")).exits(0);
            assert_eq!(
                (&settled.json()["taps"], &*settled.stderr),
                (&json!([1, 3, 4, 5]), ""),
                "{command} {flag}"
            );
        }
    }
}

#[test]
fn sweeps_of_other_programs_give_their_strongest_taps() {
    let sandbox = Sandbox::new();
    let wide = "time,tap0,tap1,tap2,tap3,tap4,tap5,tap6\n0.0,-51.5,-40.25,-62.5,-38.75,-45.5,-44.5,-70\n";
    for (text, flags) in [
        (format!("Tap,RSSI (dBm)\n{}", rows(0)), ""),
        (format!("tap,rssi_db\n{}8,-inf\n", rows(0)), ""),
        (wide.into(), ""),
        (format!("Zweig,Pegel\n{}2,\n7,n/a\n", rows(0)), "--columns zweig,pegel --no-reading empty,n/a"),
    ] {
        sandbox.write("s.csv", text);
        let run = sandbox.run(&format!("select s.csv {flags} --json")).exits(0);
        assert_eq!((&run.json()["taps"], &*run.stderr), (&json!([1, 3, 4, 5]), ""));
    }
    sandbox.run("select s.csv").exits(2).says("\"Zweig\", \"Pegel\"");
    sandbox.write("s.csv", format!("tap,rssi_db,phase_deg\n{}", rows(0).replace('\n', ",90\n")));
    sandbox.run("check --measured s.csv").exits(2).says("would lack \"phase_deg\"");
}

#[test]
fn a_sweep_used_as_the_channel_gives_the_swept_link() {
    let sandbox = Sandbox::new();
    // A sweep measures only one antenna, so compare the links with `--nr 1`.
    let snr = |flags: &str| {
        let result = sandbox.run(&format!("check --nr 1 --nt 1 --power-dbm -20 {flags} --json")).json();
        result["link_budget"][0]["snr_db"].as_f64().unwrap()
    };
    let swept = snr("");
    for flags in ["", "--power-dbm -33 --repeats 64", "--power-dbm 7 --offset-db 11", "--narrowband"] {
        sandbox.run(&format!("sweep --nr 1 {flags} --output s.csv")).exits(0);
        let measured = snr("--measured s.csv");
        assert!((measured - swept).abs() < 0.3, "{flags}: {measured} dB, and the swept link has {swept}");
    }
    assert!((snr("--measured s.csv --set channel.measured_offset=-34") - swept).abs() < 0.3);
    // Make the file look like a sweep on a radio. Its gains then come from its SNR alone, whose noise floor
    // also includes the switch's leakage.
    sandbox.write(
        "s.csv",
        String::from_utf8(sandbox.read("s.csv")).unwrap().replace("emulated", "a radio in the"),
    );
    assert!((0.0..1.0).contains(&(swept - snr("--measured s.csv"))));
}

#[test]
fn a_survey_is_read_at_one_position_or_averaged_on_request() {
    let sandbox = Sandbox::new();
    let taps = |command: &str| sandbox.run(&format!("{command} --json")).exits(0).json()["taps"].clone();
    let chosen = [1, 13].map(|x| taps(&format!("sweep --position {x} --append --output survey.csv")));
    sandbox.run("select survey.csv").exits(2).says("--rows x_m=1");
    assert_eq!([1, 13].map(|x| taps(&format!("select survey.csv --rows x_m={x}"))), chosen);
    sandbox.run("link --frames 1 --measured survey.csv --rows all").exits(0);
}
