//! The report as one HTML page, which needs no other file.

use super::claim::{Claim, Verdict};
use super::{NAMES, Reproduce, Section};
use crate::text::{Choice, escape};

fn table(heading: &str, claims: &[Claim]) -> String {
    let line = |claim: &Claim| {
        let cells = [claim.statement.clone(), claim.paper.clone(), claim.criterion(), claim.shown()];
        let cells: String = cells.iter().map(|cell| format!("<td>{}</td>", escape(cell))).collect();
        format!("<tr>{cells}<td><span class=\"{0}\">{0}</span></td></tr>\n", claim.verdict().name())
    };
    let headings = [heading, "Paper", "Accepted", "Ours (95% interval)", "Verdict"];
    let headings: String = headings.iter().map(|heading| format!("<th>{}</th>", escape(heading))).collect();
    let lines: String = claims.iter().map(line).collect();
    format!(
        "<div class=\"wide\"><table>\n<thead><tr>{headings}</tr></thead>\n<tbody>\n{lines}</tbody></table></div>\n"
    )
}

fn section((name, section): (&&str, &Section)) -> String {
    let Section { title, settings, figure, claims, readings, .. } = section;
    let readings: String = readings.iter().map(|(heading, group)| table(heading, group)).collect();
    format!(
        "<section id=\"{name}\">\n<h2>{title}</h2>\n<p>{settings}</p>\n\
         <figure role=\"img\" aria-label=\"Plot: {title}\">{plot}</figure>\n\
         <p class=\"small\">Beside this page: {name}.csv, {name}.svg and {name}.png.</p>\n{claims}{others}{readings}</section>\n",
        settings = escape(settings),
        plot = figure.svg(),
        claims = table("Claim", claims),
        others = if readings.is_empty() { "" } else { "<h3>Other readings</h3>\n" },
    )
}

pub fn html(job: &Reproduce, sections: &[Section]) -> String {
    let entry = |(name, Section { title, claims, .. }): (&&str, &Section)| {
        format!("<li><a href=\"#{name}\">{title}</a>: {}</li>\n", Verdict::tally(claims.iter()))
    };
    format!(
        include_str!("page.html"),
        style = include_str!("page.css"),
        tally = super::tally(sections),
        version = env!("CARGO_PKG_VERSION"),
        quick = if job.quick { " --quick" } else { "" },
        seed = job.seed,
        contents = NAMES.iter().zip(sections).map(entry).collect::<String>(),
        sections = NAMES.iter().zip(sections).map(section).collect::<String>(),
    )
}
