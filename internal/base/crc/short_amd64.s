#include "textflag.h"

// func updateShort(sum uint32, data []byte) uint32
TEXT ·updateShort(SB), NOSPLIT, $0-36
	MOVL sum+0(FP), AX
	MOVQ data_base+8(FP), SI
	MOVQ data_len+16(FP), CX
	NOTL AX
	CMPQ CX, $96 // below which joining the thirds costs what they save
	JCS  words

	// DX is the words of a third, which is CX/24, and DI its bytes.
	IMUL3Q $43691, CX, DX
	SHRQ   $20, DX
	MOVQ   DX, DI
	SHLQ   $3, DI
	LEAQ   (SI)(DI*1), R10
	XORL   R8, R8
	XORL   R9, R9

thirds:
	CRC32Q (SI), AX
	CRC32Q (SI)(DI*1), R8
	CRC32Q (SI)(DI*2), R9
	ADDQ   $8, SI
	CMPQ   SI, R10
	JCS    thirds

	// The first sum is shifted past two thirds, and the second past one.
	LEAQ      ·shifts(SB), R10
	MOVL      (R10)(DX*8), R11
	MOVL      (R10)(DX*4), R10
	MOVQ      AX, X0
	MOVQ      R11, X1
	MOVQ      R8, X2
	MOVQ      R10, X3
	PCLMULQDQ $0, X1, X0
	PCLMULQDQ $0, X3, X2
	PXOR      X2, X0
	MOVQ      X0, R10
	XORL      AX, AX
	CRC32Q    R10, AX
	XORL      R9, AX
	LEAQ      (SI)(DI*2), SI
	LEAQ      (DI)(DI*2), DI
	SUBQ      DI, CX

words:
	CMPQ   CX, $8
	JCS    four
	CRC32Q (SI), AX
	ADDQ   $8, SI
	SUBQ   $8, CX
	JMP    words

four:
	TESTQ  $4, CX
	JEQ    two
	CRC32L (SI), AX
	ADDQ   $4, SI

two:
	TESTQ  $2, CX
	JEQ    one
	CRC32W (SI), AX
	ADDQ   $2, SI

one:
	TESTQ  $1, CX
	JEQ    done
	CRC32B (SI), AX

done:
	NOTL AX
	MOVL AX, ret+32(FP)
	RET
