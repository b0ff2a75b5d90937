//go:build linux

package nvmekv

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/kvrangedb/kvr/device"
	"github.com/kvrangedb/kvr/device/internal/drive"
)

// What Identify is asked for, in dword 10.
const (
	cnsController  = 1
	cnsDescriptors = 3
	cnsNamespace   = 5
)

const (
	commandSetKV = 1
	pageSize     = 4096
	// safeTransfer is the longest transfer that every kernel passes on. Behind an IOMMU, Linux refuses a longer one.
	safeTransfer = 128 << 10
	// maxMapped is the longest buffer that the PCIe driver otherwise maps: 127 pages, the first and last in part.
	// Stores from the first release have records of this size.
	maxMapped = 126 * pageSize

	nodeRemedy = "a Key Value namespace has a node like /dev/ng0n1, from Linux 6.0"
)

// identifyData is the reply to an Identify command.
type identifyData [4096]byte

// traits is what a drive says about itself.
type traits struct {
	limits device.Limits
	// listSize is the length of a page of a listing.
	listSize int
	// volatileCache is set if a completed write is not yet durable.
	volatileCache bool
	// identity is the same through every node and controller of the namespace.
	identity string
}

func (p *port) identify(cns uint32) (*identifyData, error) {
	reply := new(identifyData)
	c := command{opcode: opIdentify, data: reply[:], cdw10: cns, noNamespace: cns == cnsController}
	if cns == cnsNamespace {
		c.cdw11 = commandSetKV << 24
	}
	if _, err := p.send(requestAdmin, c); err != nil {
		return nil, fmt.Errorf("identify (CNS %d): %w", cns, err)
	}
	return reply, nil
}

// probe sends admin commands only, and succeeds only on a namespace that states that it is Key Value. Nothing else
// is taken as proof: an old controller may answer a question that it does not know with the reply to another.
func (p *port) probe() (traits, error) {
	nsid, errno := p.ioctl(p.fd, requestID, nil, nil)
	if errno != 0 {
		return traits{}, fmt.Errorf("%w: it is not an NVMe namespace (%w); %s", device.ErrIncompatible, errno, nodeRemedy)
	}
	p.nsid = uint32(nsid)
	descriptors, err := p.identify(cnsDescriptors)
	if err != nil {
		return traits{}, fmt.Errorf("%w: cannot confirm that the namespace is Key Value: %w", device.ErrIncompatible, err)
	}
	names, err := descriptors.keyValueNames()
	if err != nil {
		return traits{}, err
	}
	controller, err := p.identify(cnsController)
	if err != nil {
		return traits{}, err
	}
	namespace, err := p.identify(cnsNamespace)
	if err != nil {
		return traits{}, err
	}

	for i := range 3 {
		p.retryDelays[i+1] = time.Duration(binary.LittleEndian.Uint16(controller[128+2*i:])) * 100 * time.Millisecond
	}
	serialAndModel := controller[4:64]
	maxTransfer := maxMapped
	if mdts := controller[77]; mdts != 0 {
		maxTransfer = min(maxMapped, pageSize<<min(mdts, 8))
	}
	t := traits{
		listSize:      min(maxTransfer, safeTransfer),
		volatileCache: controller[525]&1 != 0,
		identity:      fmt.Sprintf("nvme %x %d %x", serialAndModel, p.nsid, names),
	}
	t.limits, err = namespace.limits(maxTransfer)
	return t, err
}

// keyValueNames reads a list of namespace descriptors. It returns the namespace's unique names, by their type, if
// its command set is Key Value.
func (d *identifyData) keyValueNames() (names [3][]byte, err error) {
	const header, typeCommandSet = 4, 4
	commandSet := byte(0) // a namespace that names none is a block namespace
	for rest := d[:]; len(rest) >= header && rest[0] != 0; {
		kind, length := int(rest[0]), int(rest[1])
		if rest = rest[header:]; length == 0 || length > len(rest) {
			return names, fmt.Errorf("%w: the namespace's descriptors are malformed", device.ErrIncompatible)
		}
		if kind == typeCommandSet {
			commandSet = rest[0]
		} else if kind <= len(names) {
			names[kind-1] = rest[:length]
		}
		rest = rest[length:]
	}
	if commandSet != commandSetKV {
		return names, fmt.Errorf("%w: the namespace is not Key Value (its command set is %d, not %d), and was left "+
			"untouched", device.ErrIncompatible, commandSet, commandSetKV)
	}
	return names, nil
}

// limits reads a Key Value namespace's data.
func (d *identifyData) limits(maxTransfer int) (device.Limits, error) {
	inUse := int(d[29] & 0xF)
	format := d[72+16*inUse:]
	longestKey := min(maxKey, int(binary.LittleEndian.Uint16(format)))
	longestValue := int(min(uint32(maxTransfer), binary.LittleEndian.Uint32(format[4:])))
	if inUse > int(d[25]) || longestKey == 0 || longestValue == 0 {
		return device.Limits{}, fmt.Errorf("%w: the namespace's format %d takes no keys or no values",
			device.ErrIncompatible, inUse)
	}
	oversize := 0
	if longestValue > safeTransfer {
		oversize, longestValue = longestValue, safeTransfer
	}
	granularity := int(min(max(1, binary.LittleEndian.Uint32(d[32:])), uint32(longestValue)))
	return device.Limits{
		MinKey:        1,
		MaxKey:        longestKey,
		MaxValue:      longestValue,
		OversizeValue: oversize,
		OptimalValue:  min(roundUp(pageSize, granularity), longestValue),
		QueueDepth:    queueDepth,
		// The command set says neither what a record is charged nor how soon, and a drive may also run out of keys.
		RecordOverhead:  granularity,
		UsageUnreliable: true,
	}, nil
}

// usage reads a Key Value namespace's data.
func (d *identifyData) usage() (device.Usage, error) {
	capacity, used := binary.LittleEndian.Uint64(d[0:]), binary.LittleEndian.Uint64(d[16:])
	return drive.Usage(used, capacity)
}

func roundUp(n, unit int) int { return (n + unit - 1) / unit * unit }
