package report

import (
	"bytes"
	"image/color"
	"math"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"

	"github.com/kvrangedb/kvr/experiments/internal/study"
	"github.com/kvrangedb/kvr/experiments/internal/systems"
)

const chartWidth = 720

func rgb(v uint32) color.Color {
	return color.RGBA{R: uint8(v >> 16), G: uint8(v >> 8), B: uint8(v), A: 255}
}

var (
	ink, faint = rgb(0x222222), rgb(0xe2e2e2)
	// Ours are blue, the paper's baselines warm, and everything else grey.
	colors = map[string]uint32{
		systems.Ours: 0x0b5cad, systems.KVRPK: 0x56b4e9, systems.KVRPF: 0x009e9e, systems.KVR: 0x9c8fd9,
		systems.RocksKV: 0xd55e00, systems.WiscKey: 0xe6a800, systems.Device: 0xcfcfcf,
		study.Remix: 0x0b5cad, study.Merging: 0xd55e00, study.TableFS: 0x0b5cad, study.HostFS: 0xcfcfcf,
		study.FilterBottom: 0x0b5cad, study.FilterLinear: 0xd55e00,
	}
	glyphs = []draw.GlyphDrawer{draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.RingGlyph{}, draw.SquareGlyph{}, draw.TriangleGlyph{}}
)

func colorOf(name string) color.Color {
	if v, ok := colors[name]; ok {
		return rgb(v)
	}
	return rgb(0x8a8f98)
}

func textStyle(size vg.Length, x text.XAlignment) text.Style {
	return text.Style{
		Color: ink, Font: font.Font{Typeface: "Liberation", Variant: "Sans", Size: size},
		XAlign: x, YAlign: text.YCenter, Handler: plot.DefaultTextHandler,
	}
}

// series is one bar, or one line with a point for each x.
type series struct {
	name   string
	xs     []float64
	points []spread
}

type panel struct {
	title  string
	series []series
}

// chart is a grid of panels, all of bars or all of lines.
type chart struct {
	// Name is that of its file.
	Name, Title string
	columns     int
	panels      []panel
	// xLabel is empty for bars.
	xLabel string
	logY   bool
}

// bars adds a panel with a bar for each system.
func (c *chart) bars(title string, cell samples, m metric) {
	p := panel{title: title}
	for _, system := range cell.systems() {
		if s := cell.system(system).spread(m); !math.IsNaN(s.median) {
			p.series = append(p.series, series{name: system, points: []spread{s}})
		}
	}
	c.add(p)
}

// lines adds a panel with a line for each system.
func (c *chart) lines(title string, cell samples, m metric) {
	p := panel{title: title}
	for _, system := range cell.systems() {
		own := cell.system(system)
		line := series{name: system, xs: slices.Sorted(slices.Values(distinct(own, xOf)))}
		for _, x := range line.xs {
			line.points = append(line.points, own.at(x).spread(m))
		}
		p.series = append(p.series, line)
	}
	c.add(p)
}

func (c *chart) add(p panel) {
	if len(p.series) > 0 {
		c.panels = append(c.panels, p)
	}
}

func namesIn(panels []panel) (names []string) {
	for _, p := range panels {
		for _, s := range p.series {
			if !slices.Contains(names, s.name) {
				names = append(names, s.name)
			}
		}
	}
	slices.SortStableFunc(names, func(a, b string) int { return placeOf(a) - placeOf(b) })
	return names
}

const (
	titleHeight  = 30
	barHeight    = 14
	panelHeading = 20
	lineHeight   = 210
	legendHeight = 24
)

// svg draws the chart on white, so that it also reads on a dark page.
func (c *chart) svg() ([]byte, error) {
	rows := slices.Collect(slices.Chunk(c.panels, c.columns))
	rowHeight := func(row []panel) vg.Length {
		if c.xLabel != "" {
			return lineHeight
		}
		return vg.Length(panelHeading + barHeight*len(namesIn(row)) + 10)
	}
	height := vg.Length(titleHeight)
	for _, row := range rows {
		height += rowHeight(row)
	}
	if c.xLabel != "" {
		height += legendHeight
	}
	image := vgsvg.New(chartWidth, height)
	canvas := draw.New(image)
	fill(canvas, color.White, canvas.Rectangle)
	canvas.FillText(textStyle(12, text.XLeft), vg.Point{X: 8, Y: height - titleHeight/2}, c.Title)
	top := height - titleHeight
	for _, row := range rows {
		area := draw.Canvas{Canvas: image, Rectangle: box(8, top-rowHeight(row), chartWidth-8, top)}
		if top = area.Min.Y; c.xLabel == "" {
			c.drawBars(area, row)
		} else if err := c.drawLines(area, row); err != nil {
			return nil, err
		}
	}
	if c.xLabel != "" {
		c.drawLegend(canvas)
	}
	var out bytes.Buffer
	_, err := image.WriteTo(&out)
	// These have the same widths, for a reader who lacks Liberation Sans. A wider font runs into the bars.
	const font, standIns = "font-family:Liberation Sans", ",Arial,Helvetica,Nimbus Sans,sans-serif"
	return bytes.ReplaceAll(out.Bytes(), []byte(font), []byte(font+standIns)), err
}

func box(left, bottom, right, top vg.Length) vg.Rectangle {
	return vg.Rectangle{Min: vg.Point{X: left, Y: bottom}, Max: vg.Point{X: right, Y: top}}
}

func fill(canvas draw.Canvas, with color.Color, r vg.Rectangle) {
	canvas.SetColor(with)
	canvas.Fill(r.Path())
}

// drawBars gives each panel a scale of its own, from zero, and writes each bar's figure beside it.
func (c *chart) drawBars(area draw.Canvas, row []panel) {
	const figureWidth = 40
	names, nameStyle := namesIn(row), textStyle(9, text.XRight)
	middle := func(name string) vg.Length {
		return area.Max.Y - panelHeading - barHeight*(vg.Length(slices.Index(names, name))+0.5)
	}
	left := area.Min.X
	for _, name := range namesIn(c.panels) {
		left = max(left, area.Min.X+nameStyle.Width(label(name))+6)
	}
	for _, name := range names {
		area.FillText(nameStyle, vg.Point{X: left - 6, Y: middle(name)}, label(name))
	}
	width := (area.Max.X - left) / vg.Length(c.columns)
	for _, p := range row {
		area.FillText(textStyle(9.5, text.XLeft), vg.Point{X: left, Y: area.Max.Y - panelHeading/2}, p.title)
		longest := math.SmallestNonzeroFloat64
		for _, s := range p.series {
			longest = max(longest, s.points[0].high)
		}
		x := func(v float64) vg.Length { return left + (width-figureWidth)*vg.Length(v/longest) }
		for _, s := range p.series {
			v, y := s.points[0], middle(s.name)
			fill(area, colorOf(s.name), box(left, y-5, x(v.median), y+5))
			if v.high > v.low {
				area.StrokeLine2(draw.LineStyle{Color: ink, Width: 0.8}, x(v.low), y, x(v.high), y)
			}
			area.FillText(textStyle(8.5, text.XLeft), vg.Point{X: x(v.high) + 3, Y: y}, number(v.median))
		}
		area.StrokeLine2(draw.LineStyle{Color: ink, Width: 0.5}, left, area.Max.Y-panelHeading, left, area.Min.Y+10)
		left += width
	}
}

func (c *chart) glyph(name string) draw.GlyphStyle {
	return draw.GlyphStyle{Color: colorOf(name), Radius: 2.6, Shape: glyphs[slices.Index(namesIn(c.panels), name)%len(glyphs)]}
}

func (c *chart) drawLines(area draw.Canvas, row []panel) error {
	width := area.Size().X / vg.Length(c.columns)
	for i, p := range row {
		figure := plot.New()
		figure.Title.Text, figure.Title.TextStyle.Font = p.title, textStyle(9.5, 0).Font
		figure.X.Label.Text = c.xLabel
		for _, axis := range []*plot.Axis{&figure.X, &figure.Y} {
			axis.Label.TextStyle.Font, axis.Tick.Label.Font = textStyle(9, 0).Font, textStyle(8.5, 0).Font
		}
		figure.Add(&plotter.Grid{Horizontal: draw.LineStyle{Color: faint, Width: 0.5}})
		var xTicks plot.ConstantTicks
		for _, s := range p.series {
			if err := c.addLine(figure, s); err != nil {
				return err
			}
			for _, x := range s.xs {
				if tick := (plot.Tick{Value: x, Label: number(x)}); !slices.Contains(xTicks, tick) {
					xTicks = append(xTicks, tick)
				}
			}
		}
		figure.X.Tick.Marker = xTicks
		c.scaleY(&figure.Y)
		left := area.Min.X + width*vg.Length(i)
		figure.Draw(draw.Canvas{Canvas: area.Canvas, Rectangle: box(left, area.Min.Y+14, left+width-12, area.Max.Y)})
	}
	return nil
}

func (c *chart) scaleY(axis *plot.Axis) {
	var ticks []plot.Tick
	if c.logY && axis.Min > 0 {
		axis.Scale, axis.Min, axis.Max = plot.LogScale{}, axis.Min/1.3, axis.Max*1.3
		steps := []float64{1, 2, 5}
		if axis.Max/axis.Min > 1000 {
			steps = steps[:1]
		}
		for decade := math.Pow(10, math.Floor(math.Log10(axis.Min))); decade <= axis.Max; decade *= 10 {
			for _, step := range steps {
				if v := step * decade; v >= axis.Min && v <= axis.Max {
					ticks = append(ticks, plot.Tick{Value: v, Label: number(v)})
				}
			}
		}
	} else {
		axis.Min, axis.Max = 0, max(axis.Max*1.05, 0.01)
		step := math.Pow(10, math.Floor(math.Log10(axis.Max/2)))
		for _, factor := range []float64{2, 2.5} {
			if axis.Max/step > 6 {
				step *= factor
			}
		}
		for v := 0.0; v <= axis.Max; v += step {
			ticks = append(ticks, plot.Tick{Value: v, Label: number(v)})
		}
	}
	axis.Tick.Marker = plot.ConstantTicks(ticks)
}

func (c *chart) addLine(figure *plot.Plot, s series) error {
	var data struct {
		plotter.XYs
		plotter.YErrors
	}
	for i, v := range s.points {
		if !math.IsNaN(v.median) {
			data.XYs = append(data.XYs, plotter.XY{X: s.xs[i], Y: v.median})
			data.YErrors = append(data.YErrors, struct{ Low, High float64 }{v.median - v.low, v.high - v.median})
		}
	}
	line, points, err := plotter.NewLinePoints(data.XYs)
	if err != nil {
		return err
	}
	ranges, err := plotter.NewYErrorBars(data)
	if err != nil {
		return err
	}
	line.Color, line.Width, points.GlyphStyle = colorOf(s.name), 1.4, c.glyph(s.name)
	ranges.Color, ranges.Width, ranges.CapWidth = colorOf(s.name), 0.6, 3
	figure.Add(ranges, line, points)
	return nil
}

func (c *chart) drawLegend(canvas draw.Canvas) {
	at, style := vg.Point{X: 24, Y: legendHeight / 2}, textStyle(9, text.XLeft)
	for _, name := range namesIn(c.panels) {
		canvas.StrokeLine2(draw.LineStyle{Color: colorOf(name), Width: 1.4}, at.X-9, at.Y, at.X+9, at.Y)
		canvas.DrawGlyph(c.glyph(name), at)
		canvas.FillText(style, at.Add(vg.Point{X: 13}), label(name))
		at.X += style.Width(label(name)) + 40
	}
}
