//! A `plotters` back end for PDF: one page of vector graphics, with real text in an embedded subset of the font.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use miniz_oxide::deflate::compress_to_vec_zlib;
use pdf_writer::types::{CidFontType, FontFlags, LineCapStyle, SystemInfo, UnicodeCmap};
use pdf_writer::{Content, Filter, Name, Pdf, Rect, Ref, Str, TextStr};
use plotters_backend::text_anchor::HPos;
use plotters_backend::{
    BackendColor, BackendCoord, BackendStyle, BackendTextStyle, DrawingBackend, DrawingErrorKind,
    FontTransform,
};
use subsetter::GlyphRemapper;
use ttf_parser::{Face, GlyphId};

use super::pen::FONT_SIZE_PER_EM;

/// PDF requires the name of a font subset to start with a tag of six capital letters.
const FONT_NAME: Name = Name(b"PADSMF+DejaVuSans");
const IDENTITY: SystemInfo =
    SystemInfo { registry: Str(b"Adobe"), ordering: Str(b"Identity"), supplement: 0 };
/// The distance from the middle of a line of text down to its baseline, in ems: half the font's x-height.
const BASELINE: f32 = 0.27;

type Drawn = Result<(), DrawingErrorKind<Infallible>>;

/// A page as it is drawn, in the back end's pixels from the top left corner.
pub struct Page {
    size: (u32, u32),
    points_per_pixel: f32,
    content: Content,
    face: Face<'static>,
    glyphs: GlyphRemapper,
    /// Each used glyph's character and width in ems, keyed by its glyph number in the font subset.
    characters: BTreeMap<u16, (char, f32)>,
    /// The opacities used so far, in percent, and the current one.
    opacities: BTreeSet<u8>,
    opacity: u8,
}

impl Page {
    pub fn new(size: (u32, u32), pixels_per_inch: f64) -> Self {
        let (points_per_pixel, mut content) = ((72.0 / pixels_per_inch) as f32, Content::new());
        content.transform([
            points_per_pixel,
            0.0,
            0.0,
            -points_per_pixel,
            0.0,
            size.1 as f32 * points_per_pixel,
        ]);
        let face = Face::parse(dejavu::sans::regular(), 0).expect("the built-in font is valid");
        let (characters, opacities) = Default::default();
        Self {
            size,
            points_per_pixel,
            content,
            face,
            glyphs: GlyphRemapper::new(),
            characters,
            opacities,
            opacity: 100,
        }
    }

    fn set_colour(&mut self, colour: BackendColor, is_stroke: bool) -> &mut Content {
        let opacity = (100.0 * colour.alpha).round() as u8;
        if std::mem::replace(&mut self.opacity, opacity) != opacity {
            self.opacities.insert(opacity);
            self.content.set_parameters(Name(format!("A{opacity}").as_bytes()));
        }
        let [red, green, blue] =
            <[u8; 3]>::from(colour.rgb).map(|part| (f32::from(part) / 0.255).round() / 1e3);
        if is_stroke {
            self.content.set_stroke_rgb(red, green, blue)
        } else {
            self.content.set_fill_rgb(red, green, blue)
        }
    }

    fn trace(&mut self, points: impl IntoIterator<Item = BackendCoord>) -> &mut Content {
        for (index, (x, y)) in points.into_iter().enumerate() {
            if index == 0 {
                self.content.move_to(x as f32, y as f32)
            } else {
                self.content.line_to(x as f32, y as f32)
            };
        }
        &mut self.content
    }

    /// The bytes of the file, with `subject` in its document information.
    pub fn finish(self, subject: &str) -> Vec<u8> {
        let [catalog, pages, page, content, info, font, cid_font, descriptor, font_file, to_unicode] =
            std::array::from_fn(|index| Ref::new(index as i32 + 1));
        let mut pdf = Pdf::new();
        // Write PDF 1.4, because some publishers' checks refuse later versions.
        pdf.set_version(1, 4);
        pdf.catalog(catalog).pages(pages);
        pdf.pages(pages).kids([page]).count(1);
        pdf.document_info(info).creator(TextStr("padsm")).subject(TextStr(subject));
        {
            let [width, height] =
                [self.size.0, self.size.1].map(|pixels| pixels as f32 * self.points_per_pixel);
            let mut page = pdf.page(page);
            page.parent(pages).media_box(Rect::new(0.0, 0.0, width, height)).contents(content);
            let mut resources = page.resources();
            resources.fonts().pair(Name(b"F"), font);
            let mut states = resources.ext_g_states();
            for &opacity in &self.opacities {
                let (name, alpha) = (format!("A{opacity}"), f32::from(opacity) / 100.0);
                let mut state =
                    states.insert(Name(name.as_bytes())).start::<pdf_writer::writers::ExtGraphicsState>();
                state.stroking_alpha(alpha).non_stroking_alpha(alpha);
            }
        }
        pdf.stream(content, &compress_to_vec_zlib(&self.content.finish(), 6)).filter(Filter::FlateDecode);

        pdf.type0_font(font)
            .base_font(FONT_NAME)
            .encoding_predefined(Name(b"Identity-H"))
            .descendant_font(cid_font)
            .to_unicode(to_unicode);
        let mut cmap = UnicodeCmap::new(Name(b"Custom"), IDENTITY);
        {
            let mut font = pdf.cid_font(cid_font);
            font.subtype(CidFontType::Type2)
                .base_font(FONT_NAME)
                .system_info(IDENTITY)
                .font_descriptor(descriptor);
            let mut widths = font.cid_to_gid_map_predefined(Name(b"Identity")).widths();
            for (&glyph, &(character, width)) in &self.characters {
                widths.consecutive(glyph, [1e3 * width]);
                cmap.pair(glyph, character);
            }
        }
        pdf.cmap(to_unicode, &cmap.finish());
        let (face, bounds) = (&self.face, self.face.global_bounding_box());
        let [left, bottom, right, top, ascent, descent] =
            [bounds.x_min, bounds.y_min, bounds.x_max, bounds.y_max, face.ascender(), face.descender()]
                .map(|units| 1e3 * f32::from(units) / f32::from(face.units_per_em()));
        pdf.font_descriptor(descriptor)
            .name(FONT_NAME)
            .flags(FontFlags::SYMBOLIC)
            .bbox(Rect::new(left, bottom, right, top))
            .italic_angle(0.0)
            .ascent(ascent)
            .descent(descent)
            .cap_height(ascent)
            .stem_v(90.0)
            .font_file2(font_file);
        let subset =
            subsetter::subset(dejavu::sans::regular(), 0, &self.glyphs).expect("the built-in font is valid");
        pdf.stream(font_file, &compress_to_vec_zlib(&subset, 6))
            .filter(Filter::FlateDecode)
            .pair(Name(b"Length1"), subset.len() as i32);
        pdf.finish()
    }
}

impl DrawingBackend for &mut Page {
    type ErrorType = Infallible;

    fn get_size(&self) -> (u32, u32) {
        self.size
    }

    fn ensure_prepared(&mut self) -> Drawn {
        Ok(())
    }

    fn present(&mut self) -> Drawn {
        Ok(())
    }

    fn draw_pixel(&mut self, (x, y): BackendCoord, colour: BackendColor) -> Drawn {
        self.draw_rect((x, y), (x + 1, y + 1), &colour, true)
    }

    /// Always fills the rectangle, because `Pen` never draws an outlined one.
    fn draw_rect<S: BackendStyle>(
        &mut self,
        from: BackendCoord,
        to: BackendCoord,
        style: &S,
        _: bool,
    ) -> Drawn {
        let (width, height) = ((to.0 - from.0) as f32, (to.1 - from.1) as f32);
        self.set_colour(style.color(), false)
            .rect(from.0 as f32, from.1 as f32, width, height)
            .fill_nonzero();
        Ok(())
    }

    fn draw_path<S: BackendStyle, I: IntoIterator<Item = BackendCoord>>(
        &mut self,
        path: I,
        style: &S,
    ) -> Drawn {
        self.set_colour(style.color(), true)
            .set_line_width(style.stroke_width() as f32)
            .set_line_cap(LineCapStyle::ButtCap);
        self.trace(path).stroke();
        Ok(())
    }

    /// Always fills the circle, because `Pen` never draws an outlined one. It is drawn as a zero-length line
    /// with round caps.
    fn draw_circle<S: BackendStyle>(
        &mut self,
        centre: BackendCoord,
        radius: u32,
        style: &S,
        _: bool,
    ) -> Drawn {
        self.set_colour(style.color(), true)
            .set_line_width(2.0 * radius as f32)
            .set_line_cap(LineCapStyle::RoundCap);
        self.trace([centre, centre]).stroke();
        Ok(())
    }

    fn fill_polygon<S: BackendStyle, I: IntoIterator<Item = BackendCoord>>(
        &mut self,
        corners: I,
        style: &S,
    ) -> Drawn {
        self.set_colour(style.color(), false);
        self.trace(corners).close_path().fill_nonzero();
        Ok(())
    }

    fn draw_text<S: BackendTextStyle>(&mut self, text: &str, style: &S, (x, y): BackendCoord) -> Drawn {
        let (em, mut width, mut codes) = ((style.size() / FONT_SIZE_PER_EM) as f32, 0.0, Vec::new());
        for character in text.chars() {
            let glyph = self.face.glyph_index(character).unwrap_or(GlyphId(0));
            let advance = f32::from(self.face.glyph_hor_advance(glyph).unwrap_or(0))
                / f32::from(self.face.units_per_em());
            let code = self.glyphs.remap(glyph.0);
            self.characters.insert(code, (character, advance));
            codes.extend(code.to_be_bytes());
            width += advance * em;
        }
        let back = match style.anchor().h_pos {
            HPos::Left => 0.0,
            HPos::Center => width / 2.0,
            HPos::Right => width,
        };
        let (x, y) = (x as f32, y as f32);
        let matrix = match style.transform() {
            FontTransform::Rotate270 => [0.0, -1.0, -1.0, 0.0, x + BASELINE * em, y + back],
            _ => [1.0, 0.0, 0.0, -1.0, x - back, y + BASELINE * em],
        };
        let content = self.set_colour(style.color(), false).begin_text();
        content.set_font(Name(b"F"), em).set_text_matrix(matrix).show(Str(&codes)).end_text();
        Ok(())
    }
}
