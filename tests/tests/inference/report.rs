//! The HTML report, with node names that try to be markup.

use crate::harness::compile;
use crate::support::{INPUT, Model};
use std::os::unix::fs::MetadataExt;

const NAME: &str = "</td><script>document.title='broken'</script><img src=x> & \"größe\"";

fn page() -> String {
    let mut model = Model::new(&[1, 2, 6, 6]);
    let mut x = INPUT.to_owned();
    for channels in [2, 4, 4] {
        x = model.conv(&x, &[4, channels, 3, 3]).ints("pads", &[1; 4]).add();
        x = model.op("Relu", &[&x]);
    }
    let flat = model.op("Flatten", &[&x]);
    let scores = model.dense(&flat, 144, 5);
    model.output(&scores);
    model.graph.node[2].name = NAME.into();
    compile(&mut model, ufoc::Options::default()).report.to_html()
}

#[test]
fn the_page_is_self_contained_and_names_are_text() {
    let page = page();
    for part in [
        "model owner's",
        "What each pass saved",
        "Accuracy against bytes",
        "<circle class=chosen",
        "worst column",
        "dense, OT",
        "widths chosen",
        "&#60;script&#62;",
    ] {
        assert!(page.contains(part), "{part} is missing");
    }
    for part in ["<script", "<img", "<link", "url(", "NaN"] {
        assert!(!page.contains(part), "{part} is there");
    }
}

#[test]
#[ignore = "needs chromium on the PATH"]
fn a_browser_shows_the_names_as_they_are() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("report.html");
    std::fs::write(&file, page()).unwrap();
    let mut browser = std::process::Command::new("chromium");
    browser.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]);
    browser.args(["--disable-component-update", "--disable-sync", "--dump-dom"]);
    // Chromium's sandbox does not start for root.
    browser.args((file.metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
    let output = browser
        .arg(format!("--user-data-dir={}", folder.path().join("profile").display()))
        .arg(&file)
        .output()
        .unwrap();
    let document = String::from_utf8(output.stdout).unwrap().replace("<wbr>", "");
    let as_text = NAME.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    assert_eq!(document.matches(&format!("<span class=\"name\">{as_text}</span>")).count(), 2, "{document}");
    assert_eq!(document.matches("<table>").count(), 3);
    assert!(document.contains("<title>UFO plan for ") && document.contains("</circle>"));
}
