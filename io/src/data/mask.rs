//! A segmentation as a picture.

use anyhow::{Result, ensure};

/// A PNG whose pixels are the `classes` themselves, with a palette that tells neighbouring ones apart.
pub fn mask_png(height: usize, width: usize, classes: &[usize]) -> Result<Vec<u8>> {
    ensure!(
        classes.iter().all(|&class| class < 256),
        "a picture holds at most 256 classes; write a .npy file instead"
    );
    // A class's bits go to the three colours in turn, highest first.
    let colour = |class: u8, channel: u8| {
        (0..3)
            .map(|place| {
                (class.unbounded_shr((3 * place + channel).into()) & 1) * [176, 56, 23][usize::from(place)]
            })
            .sum::<u8>()
    };
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, width as u32, height as u32);
    encoder.set_color(png::ColorType::Indexed);
    encoder.set_palette(Vec::from_iter(
        (0..=255).flat_map(|class| [0, 1, 2].map(|channel| colour(class, channel))),
    ));
    let mut writer = encoder.write_header()?;
    writer.write_image_data(&Vec::from_iter(classes.iter().map(|&class| class as u8)))?;
    writer.finish()?;
    Ok(bytes)
}
