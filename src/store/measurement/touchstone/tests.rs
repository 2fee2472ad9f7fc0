use super::*;
use crate::measurement::FitBand;

/// Parses `text`, and returns the S-parameter S(`to`, `from`) at 2 GHz.
fn value(text: &str, named_ports: Option<usize>, [to, from]: [usize; 2]) -> Complex64 {
    let file = Touchstone::parse(text, named_ports).unwrap();
    file.transmission(Ports { to, from })
        .unwrap()
        .fit(FitBand { carrier: 2e9, bandwidth: 1e8, max_delay: Some(0.0) })
        .unwrap()
        .fit
        .rays[0]
        .gain
}

#[test]
fn s21_is_found_in_every_notation_unit_and_version() {
    for text in [
        "! by an instrument\n  #  HZ  S  RI  R  50\n2E+009\t1 0\t0 -0.1\t9 9\t1 0\n",
        "# khz db s r 75\n2e6 0 0 -20 -90 5 5 -inf 0 ! a remark\n\x1a",
        "#\n1 1 0 .2 0 9 9 1 0\n2 1 0 .1 -90 9 9 1 0\n! noise\n1.5 .7 .64 69 .38\n3 2.7 .46 -33 .40\n",
        "# MHz S MA R 50\n# Hz S RI\n2000,0 1 0 0,1 -90,0 9 9 1 0\n",
        "# GHz S MA R50\n2.0, 1, 0, 0.1, -90, 9, 9, 1, 0\n",
        "[Version] 2.0\n# GHz S MA\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n[Number of Frequencies] 1\n\
         [Reference] 50\n25\n[Begin Information]\n[Maker] 3\n[End Information]\n[Network Data]\n2 1 0 9\n9 .1 -90 1 0\n\
         [Noise Data]\n4 .7 .64 69 19\n[End]\nmore",
    ] {
        for named_ports in [None, Some(2)] {
            assert!((value(text, named_ports, [2, 1]) + Complex64::I * 0.1).norm() < 1e-12, "{text}");
        }
    }
}

#[test]
fn larger_files_go_row_by_row_and_a_triangle_is_mirrored() {
    let full = "# GHz S RI\n2 11 0 12 0 13 0\n21 0 22 0 23 0\n31 0 32 0 33 0\n";
    assert_eq!([[3, 1], [1, 3], [2, 3]].map(|ports| value(full, None, ports).re), [31.0, 13.0, 23.0]);
    for (matrix, rows) in
        [("Lower", "11 0\n12 0 22 0\n13 0 23 0 33 0"), ("upper", "11 0 12 0 13 0\n22 0 23 0\n33 0")]
    {
        let text = format!(
            "[Version] 2.1\n# RI\n[Number of Ports] 3\n[Matrix Format] {matrix}\n[Network Data]\n2 {rows}"
        );
        assert_eq!(
            [[3, 1], [1, 3], [2, 3], [3, 3]].map(|ports| value(&text, None, ports).re),
            [13.0, 13.0, 23.0, 33.0]
        );
    }
}

#[test]
fn what_cannot_be_read_is_refused_with_its_line() {
    for (text, line, fix) in [
        ("! made up\n# GHz Z RI R 50\n2 1 0 1 0 1 0 1 0\n", 2, "Z-parameters"),
        ("Freq,S21\n2e9,-50\n", 1, "before any option line"),
        ("# GHz S XY\n", 1, "the option \"xy\""),
        ("# GHz S RI\n", 1, "no network data"),
        ("# GHz S RI\n2 1 0\n3 1 0\n", 2, "has 1 ports"),
        ("# GHz S RI\n2 1 0 1 0 1 0 1 0\n3 1 0 1 0\n", 3, "has 5 values"),
        ("# GHz S RI\n1 1 0 1 0 1 0 1 0\n2 1 0 1 0 1 0 1\n3 1 0 1 0 1 0 1 0\n", 3, "has 8 values"),
        ("# GHz S RI\n2 1 0 nan 0 1 0 1 0\n", 2, "not a number"),
        (
            "[Version] 2.0\n#\n[Number of Frequencies] 2\n[Network Data]\n2 1 0 1 0 1 0 1 0\n",
            5,
            "frequency 1 of the 2",
        ),
        ("[Version] 2.0\n#\n[Mixed-Mode Order] D1,2 C1,2\n", 3, "single-ended"),
        ("[Version] 3.0\n", 1, "Touchstone 1 or 2"),
    ] {
        let error = Touchstone::parse(text, None).unwrap_err().to_string();
        assert!(error.starts_with(&format!("line {line}: ")) && error.contains(fix), "{error}");
    }
}
