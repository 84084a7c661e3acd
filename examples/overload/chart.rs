//! One panel for each day.

use std::error::Error;
use std::path::Path;

use plotters::element::DashedPathElement;
use plotters::prelude::*;

use crate::days::{Curve, Day, LENGTH};

const INK: RGBColor = RGBColor(60, 60, 66);
const WITHOUT: ShapeStyle = ShapeStyle { color: RGBAColor(200, 90, 40, 1.0), filled: false, stroke_width: 2 };
const WITH: ShapeStyle = ShapeStyle { color: RGBAColor(30, 100, 190, 1.0), filled: false, stroke_width: 3 };

pub fn draw(played: &[(&Day, [Curve; 2])], path: &Path) -> Result<(), Box<dyn Error>> {
    let page = SVGBackend::new(path, (1000, 680)).into_drawing_area();
    let font = |size: u32| ("sans-serif", size).into_font().color(&INK);
    page.fill(&WHITE)?;
    for (area, (day, [without, with])) in page.split_evenly((2, 2)).iter().zip(played) {
        let top = without.iter().chain(with).map(|(_, value)| *value).fold(1.0, f64::max) * 1.35;
        let mut chart = ChartBuilder::on(area)
            .caption(day.title, font(20))
            .margin(14)
            .x_label_area_size(40)
            .y_label_area_size(64)
            .build_cartesian_2d(0.0..LENGTH.as_secs_f64(), -top / 40.0..top)?;
        let (mut mesh, whole) = (chart.configure_mesh(), |value: &f64| format!("{value:.0}"));
        mesh.max_light_lines(0).bold_line_style(INK.mix(0.1)).axis_style(INK).label_style(font(15));
        mesh.x_labels(5).y_labels(5).x_label_formatter(&whole).y_label_formatter(&whole);
        mesh.x_desc("seconds").y_desc(day.measure).draw()?;
        chart
            .draw_series(DashedLineSeries::new(without.iter().copied(), 6, 4, WITHOUT))?
            .label("without")
            .legend(|(x, y)| DashedPathElement::new([(x, y), (x + 18, y)], 6, 4, WITHOUT));
        chart
            .draw_series(LineSeries::new(with.iter().copied(), WITH))?
            .label(format!("with {}", day.cure))
            .legend(|(x, y)| PathElement::new([(x, y), (x + 18, y)], WITH));
        chart
            .configure_series_labels()
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(font(15))
            .draw()?;
    }
    Ok(page.present()?)
}
